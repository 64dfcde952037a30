"""The evidence of choices: an entry for each pair of a state and an allowed action."""

from dataclasses import dataclass

from bayesddc.kernels.jit import Floats, Indices
from bayesddc.likelihood.evidence.blocks import Evidence, Prediction, PredictionJacobian, taken
from bayesddc.model.language.term import Tensor


@dataclass(frozen=True, eq=False)
class Choices(Evidence):
    """The choice model's own log P. ``states`` has the state of each pair."""

    states: Indices

    @property
    def distributions(self) -> Indices:
        """Each state's choice is one distribution."""
        return self.states

    def logs(self, prediction: Prediction) -> Floats:
        """log P by pair."""
        return prediction.log_p

    def jacobian(self, prediction: Prediction, changes: PredictionJacobian) -> Floats:
        """The derivatives of log P."""
        return changes.log_p

    def graph(self, prediction: Prediction, entries: Indices) -> Tensor:
        """log P of some pairs."""
        return taken(prediction.log_p, entries, len(self))
