"""What an exception from the closure, or from its backward pass, means.

torch raises RuntimeError for nearly everything, so the wording often has to decide.
"""

from __future__ import annotations

import re

from .ranks import RanksOutOfStepError

# Only torch's own allocator raises OutOfMemoryError. The runtime and the libraries say it in words of their own.
_FAULT_TYPES = {"OutOfMemoryError", "MemoryError", "AcceleratorError", "DistError", RanksOutOfStepError.__name__}
_FAULT = re.compile(
    r"out of (\w+ )?memory|allocate memory|not enough memory|bad_alloc|alloc(ation)?[_ ]failed|insufficient resources"
    r"|(cuda|hip)( driver| runtime)? error|_(internal_error|not_initialized|execution_failed|insufficient_resources)"
    r"|unable to find (an engine|a valid cudnn algorithm)|\bnccl|\bgloo\b",
    re.I,
)
_NO_SECOND_DERIVATIVE = re.compile("derivative for .* not implemented|differentiate twice|double backward|Sparse", re.I)
_FUSED_ATTENTION = re.compile("(flash|efficient|cudnn|fused)_attention")
_FUSED_RNN = re.compile("(cudnn|miopen).rnn", re.I)
_DOMAIN_TYPES = {"LinAlgError", "_LinAlgError", "ArithmeticError"}
_ABOUT_VALUES = re.compile(
    r"\b(nans?|inf|infinite|finite|positive|negative|nonnegative|definite|singular|domain|overflow|underflow)\b"
    r"|converge|diverge|probabilit|between 0 and 1|[<>]=? ?0|satisfy the constraint|within the support"
    r"|in the range|is zero|illegal value|float division",
    re.I,
)
_ABOUT_SHAPES = re.compile("shape|size|dimension|broadcast|unpack|element tensor|dtype|device|argument", re.I)


def is_fault(error: BaseException) -> bool:
    """Whether an error comes from the machine or another rank, so that no fallback should hide it."""
    return _is_any(error, _FAULT_TYPES) or bool(_FAULT.search(str(error)))


def lacks_second_derivative(error: BaseException) -> bool:
    return not is_fault(error) and bool(_NO_SECOND_DERIVATIVE.search(str(error)))


def names_fused_rnn(error: BaseException) -> bool:
    return bool(_FUSED_RNN.search(str(error)))


def names_fused_kernel(error: BaseException) -> bool:
    """Whether fused attention or cuDNN's recurrent kernel was asked for a derivative that it lacks."""
    return not is_fault(error) and (names_fused_rnn(error) or bool(_FUSED_ATTENTION.search(str(error))))


def leaves_domain(error: BaseException) -> bool:
    """Whether an error is about the values that a function was given, rather than about the program or the machine."""
    if is_fault(error):
        return False
    if _is_any(error, _DOMAIN_TYPES) and not isinstance(error, ZeroDivisionError):  # integers come from the program
        return True
    text = str(error)
    if isinstance(error, ValueError):
        return bool(_ABOUT_VALUES.search(text)) or not _ABOUT_SHAPES.search(text)
    about_values = bool(_ABOUT_VALUES.search(text)) and "dimension" not in text
    return about_values and isinstance(error, RuntimeError | AssertionError | ZeroDivisionError)


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200]


def _is_any(error: BaseException, names: set[str]) -> bool:
    """By name, since not every release of torch has all these classes."""
    return any(kind.__name__ in names for kind in type(error).__mro__)
