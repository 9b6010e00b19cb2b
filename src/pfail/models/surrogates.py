"""What `surrogate=` can be. Checking a choice loads neither scikit-learn nor the fitting code."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pfail.common.errors import InputError, brief, one_of
from pfail.common.plugins import Registry
from pfail.models.surrogate import Surrogate

if TYPE_CHECKING:
    from pfail.models.selection import ModelSelection

DEFAULT = "gp"
DIRECTIONS = 3  # that are fitted; a few combinations of the inputs explain most responses


@dataclass(frozen=True)
class Forms:
    """What the Gaussian process may choose among."""

    directions: int = DIRECTIONS
    has_pieces: bool = True  # a peak has kinks, which a smooth fit learns slowly
    transforms_outputs: bool = True  # many responses are near linear in their logarithm


def checked(surrogate: Any) -> Any:
    """The default's name, a `Surrogate`, or a regressor."""
    if isinstance(surrogate, str):
        if surrogate == DEFAULT:
            return surrogate
        registry = Registry("surrogates")
        one_of("surrogate", surrogate, (DEFAULT, *registry.names))
        return registry.load(surrogate, Surrogate)()
    is_a_regressor = not isinstance(surrogate, type) and hasattr(surrogate, "fit") and hasattr(surrogate, "predict")
    if not (isinstance(surrogate, Surrogate) or is_a_regressor):
        raise InputError(
            f"surrogate must be 'gp', 'nn' or a regressor such as Ridge(), or a pf.Surrogate, not {brief(surrogate)}."
        )
    return surrogate


def selection_for(surrogate: Any, forms: Forms | None = None) -> "ModelSelection":
    from pfail.models.regressor import Regressor
    from pfail.models.selection import ByEvidence, ByScreening

    surrogate = checked(surrogate)
    if isinstance(surrogate, str):
        return ByEvidence(forms or Forms())
    title = type(surrogate).__name__
    return ByScreening(surrogate if isinstance(surrogate, Surrogate) else Regressor(surrogate), title)
