"""The settings of one model with inputs. The search chooses them, and `/driven` stores them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Design:
    """The defaults make a linear model."""

    rank: int  # the modes in the regression
    memory: int  # the states that it sees
    input_memory: int  # the inputs that it sees, from the one that acts in the coming step back
    ridge: float  # relative to the sum of squares of the strongest mode
    clusters: int = 1
    window: int = 1  # the recent steps from which the scores are formed
    directions: int = 8  # the scores of the state; those of the inputs are added
    width: float = 1.0  # of a cluster, over the RMS distance of the record from its mean
    whitening: float = 0.0  # 1 gives weak directions as much say in the weights as strong ones
    input_weight: float = 0.0  # the inputs' say in the weights, beside the state's
    local_ridge: float = 1.0  # of the corrections, relative to the number of snapshots

    @property
    def past(self) -> int:
        """The number of snapshots, up to the present one, that a step looks at."""
        return max(self.memory, self.input_memory - 1)

    @property
    def state_size(self) -> int:
        """The number of values in a history that are states. The inputs follow them."""
        return self.memory * self.rank

    def history_size(self, inputs: int) -> int:
        return self.state_size + self.input_memory * inputs

    def describe(self) -> str:
        regression = (
            f"a regression on {self.rank} mode(s) over {self.memory} step(s) and on the inputs "
            f"over {self.input_memory}"
        )
        if self.clusters == 1:
            return f"{regression}, which clusters did not improve"
        compared = "states and inputs" if self.input_weight else "states"
        return f"{regression}; {self.clusters} clusters of the {compared} correct it"
