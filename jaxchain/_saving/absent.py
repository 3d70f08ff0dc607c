"""What a loaded result holds in place of a part that its file does not have."""

from typing import Any, NoReturn

from .._core.errors import InputError

NEEDS_FUNCTION = (
    "This needs the model's function, which a saved result does not hold. Give the saved values to your own "
    "model, as in model.with_params(**result.model.params), and run the analysis on that."
)


class Absent:
    """Any use of it but printing raises an error that gives `reason`."""

    def __init__(self, reason: str = NEEDS_FUNCTION) -> None:
        self.reason = reason

    def __repr__(self) -> str:
        return "<not saved>"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("reason", "dtype", "shape"):  # probes by pickle, NumPy and JAX
            raise AttributeError(name)
        self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(self.reason)

    __call__ = __getitem__ = __iter__ = __len__ = __bool__ = __float__ = _refuse
