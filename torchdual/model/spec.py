"""What is to be fitted, as one value."""

from dataclasses import dataclass, field

from torchdual.checks import one_of, positive
from torchdual.errors import InputError
from torchdual.model.family import Family
from torchdual.model.penalty import Penalty, PenaltyGrid
from torchdual.privacy.settings import Privacy


@dataclass(frozen=True)
class ModelSpec:
    """A model, without its rows and without the way in which it is to be found.

    Each field is checked here by itself. ``combinations.py`` says which do not go together.

    Attributes:
        site_effects: ``"fixed"`` or ``"random"``, to give each agent an intercept of its own.
        personal_penalty: a number or ``"auto"``, to give each agent a penalised deviation from the shared model.
        name: what messages call the model.
    """

    family: Family
    penalty: Penalty | PenaltyGrid = field(default_factory=Penalty)
    intercept: bool = True
    site_effects: str | None = None
    personal_penalty: float | str | None = None
    privacy: Privacy | None = None
    name: str = "this model"

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family):
            raise InputError(f"family must be an instance of a subclass of Family, not {self.family!r}")
        if self.site_effects is not None:
            one_of("site_effects, unless it is None,", self.site_effects, ("fixed", "random"))
        if isinstance(self.personal_penalty, str):
            one_of("personal_penalty, unless it is a number,", self.personal_penalty, ("auto",))
        elif self.personal_penalty is not None:
            positive("personal_penalty", self.personal_penalty)
        if not isinstance(self.privacy, Privacy | None):
            raise InputError(f"privacy must be a torchdual.Privacy or None, not {self.privacy!r}")

    @property
    def is_cross_validated(self) -> bool:
        return isinstance(self.penalty, PenaltyGrid)

    @property
    def has_personal_parameters(self) -> bool:
        """Whether each agent has an intercept or a model of its own."""
        return self.site_effects is not None or self.personal_penalty is not None
