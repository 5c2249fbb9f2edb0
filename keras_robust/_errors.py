"""The form of an error for a bad argument. It loads no Keras, so the log reader can use it too."""


def refuse(name: str, value: object, expected: str) -> ValueError:
    return ValueError(f"Expected `{name}` to be {expected}. Received: {name}={value!r}")
