"""Why each of Keras's other layers and operations has no rule. A test checks the lists."""

_LAYERS = {
    "it multiplies parts of its input together, so its slope has no bound": """
        AdditiveAttention Attention Dot GroupedQueryAttention GroupQueryAttention
        MultiHeadAttention Multiply""",
    "it divides by a statistic of its input, which can be near zero": """
        AutoContrast GroupNormalization LayerNormalization RMSNormalization UnitNormalization""",
    "nothing makes its state contract, as a REN's does": """
        ConvLSTM1D ConvLSTM2D ConvLSTM3D GRU GRUCell LSTM LSTMCell SimpleRNN SimpleRNNCell""",
    "it reads its input as categories, so its output jumps": """
        CategoryEncoding ContrastLimitedAdaptiveHistogramEqualization Discretization Embedding
        HashedCrossing Hashing IntegerLookup ReversibleEmbedding StringLookup TextVectorization""",
    "it makes a mask from its input, and later layers would obey it": "Masking",
    "it takes powers or logarithms of a spectrum": "MelSpectrogram STFTSpectrogram",
    "it runs another framework's code, which cannot be read": """
        FlaxLayer JaxLayer TFSMLayer TorchModuleWrapper""",
    "it computes nothing by itself": "InputLayer Layer Wrapper",
}
_OPERATIONS = {
    "its result is a whole number or a truth value, which jumps": """
        all allclose any argmax argmin argpartition argsort bincount bitwise_and bitwise_invert
        bitwise_left_shift bitwise_not bitwise_or bitwise_right_shift bitwise_xor ceil
        count_nonzero ctc_decode digitize equal floor floor_divide gcd
        histogram in_top_k isclose isfinite isin isinf isnan isneginf isposinf isreal lcm
        left_shift logical_and logical_not logical_or logical_xor matrix_rank
        multi_hot nanargmax nanargmin nonzero not_equal one_hot right_shift round searchsorted sign
        signbit trunc unravel_index""",
    "a comparison jumps, and no rule checks that the branches of a `where` meet there. Write "
    "`where(x > 0, x, a * x)` as `leaky_relu(x, a)`, and others with `maximum`, `minimum`, `clip` "
    "or `abs`": "greater greater_equal less less_equal",
    "it is discontinuous": """
        angle arctan2 copysign empty_like fmod hard_shrink heaviside mod nextafter rgb_to_hsv
        threshold unique view""",
    "its slope has no bound": """
        arccos arccosh arcsin arctanh binary_crossentropy categorical_crossentropy cbrt cholesky
        cholesky_inverse corrcoef cosh cov ctc_loss cumprod det divide_no_nan dot_product_attention
        eig eigh erfinv exp2 expm1 float_power gammainc glu hsv_to_rgb i0 inv ldexp lgamma log log10
        log1p log2 logdet lstsq lu_factor matrix_power moments nancumprod nanprod nanvar pinv polar
        power prod psnr qr reciprocal rsqrt sinh slogdet solve solve_triangular
        sparse_categorical_crossentropy sqrt square ssim svd tan vander var""",
    "it divides by a statistic of its input, which can be near zero": """
        layer_norm layer_normalization normalize rms_norm rms_normalization""",
    "it works along the batch axis, or needs the batch's size": """
        affine_transform broadcast_to cdist correlate diag diagflat flipud map_coordinates meshgrid
        outer perspective_transform ravel scale_and_translate scatter scatter_update segment_max
        segment_min segment_prod segment_sum slice slice_update vdot vsplit vstack""",
    "it runs code that a graph does not show": """
        associative_scan cond custom_gradient fori_loop grad jvp map scan select switch vectorize
        vectorized_map while_loop""",
    "it is random": "elastic_transform",
    "it gives NaN a meaning of its own. Use the plain operation": """
        nan_to_num nancumsum nanmax nanmean nanmedian nanmin nanpercentile nanquantile nanstd
        nansum""",
    "complex numbers and Fourier transforms have no rule": """
        fft fft2 ifft2 imag irfft istft rfft stft view_as_complex view_as_real""",
    "it also returns indices. Use `sort` and a slice": "top_k",
    "only its layer has a rule. Use `BatchNormalization`": "batch_norm batch_normalization",
    "it has a bound, but no rule yet. Write it with other operations, or declare its bound": """
        cross erfc hypot logaddexp logaddexp2 percentile ptp quantile saturate_cast sinc std""",
    "it makes a constant, or reads only a shape. As such it is free to use": """
        arange bartlett blackman convert_to_numpy dtype empty eye full geomspace hamming hanning
        identity is_tensor kaiser linspace logspace ndim ones shape size tri zeros""",
}


def _key(name: str) -> str:
    """Spells a name so that an operation's class and its function agree."""
    return name.replace("_", "").lower()


def _by_name(table: dict[str, str]) -> dict[str, str]:
    return {_key(name): reason for reason, names in table.items() for name in names.split()}


def why_not(layer_name: str) -> str | None:
    return _by_name(_LAYERS).get(_key(layer_name))


def why_not_bare(operation_name: str) -> str | None:
    return _by_name(_OPERATIONS).get(_key(operation_name))
