"""The README's MNIST network, on an emulated Cortex-M4 with no operating system."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, normal, once, sequential
from tests.serving.test_export_c import call, library_of

pytestmark = pytest.mark.skipif(
    not (shutil.which("qemu-system-arm") and shutil.which("arm-none-eabi-gcc")),
    reason="QEMU or the Arm compiler is not installed",
)
# Its only contact with the host is through semihosting: call 4 prints, and 0x18 exits.
MAIN = """
#include <stdint.h>
#include <string.h>
#include "model.h"
static const float image[MODEL_INPUTS] = {%s};
static void host(int call, const void *argument) {
    register int r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}
__attribute__((noinline)) static void run(void) {
    float found[MODEL_OUTPUTS + 1];
    found[MODEL_OUTPUTS] = model_radius(image, found);
    for (unsigned i = 0; i < sizeof found; ++i) {
        const uint8_t byte = ((const uint8_t *)found)[i];
        const char text[3] = {"0123456789abcdef"[byte >> 4], "0123456789abcdef"[byte & 15], 0};
        host(4, text);
    }
}
void reset(void) {
    *(volatile uint32_t *)0xE000ED88 |= 0xF << 20; /* Turns the FPU on. */
    __asm__ volatile("dsb; isb");
    run();
    host(0x18, (void *)0x20026);
}
__attribute__((section(".vectors"), used))
static const void *vectors[] = {(void *)0x20008000, reset};
"""
LAYOUT = """
MEMORY { FLASH (rx) : ORIGIN = 0, LENGTH = 1M  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 32K }
SECTIONS { .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH  .bss : { *(.bss*) } > RAM }
"""


@once
def test_mnist_on_a_cortex_m4(tmp_path):
    model, x = sequential((784,), kr.LBDNLayer([128, 128], 10, 5.0)), abs(normal(1, 784))
    kr.export_c(model, tmp_path, tight=False)
    (tmp_path / "main.c").write_text(MAIN % ", ".join(f"{v:.9e}f" for v in x[0]))
    (tmp_path / "layout.ld").write_text(LAYOUT)
    build = "arm-none-eabi-gcc -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
    build += " -nostartfiles -T layout.ld main.c model.c -lm -o model.elf"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    run = "qemu-system-arm -M mps2-an386 -display none -nic none -semihosting -kernel model.elf"
    done = subprocess.run(run.split(), cwd=tmp_path, capture_output=True, text=True, timeout=60)
    found = np.frombuffer(bytes.fromhex(done.stderr.split()[-1]), "<f4")
    assert_close(found[:10], model(x)[0], 1e-4)
    on_host = library_of(model, tmp_path, tight=False).model_radius
    on_host.restype = ctypes.c_float
    assert found[10] == pytest.approx(call(on_host, x[0], 10)[0], rel=1e-3)
    assert 0.9 < found[10] / kr.certified_radius(model, x, rounding=True)[0] <= 1
