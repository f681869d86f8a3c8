"""The choices of one estimate, kept so that others on the same random numbers can make them too."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass
class Tape:
    """Rates of sampling, in the order in which they were chosen. Any rates are without bias."""

    rates: list[Tensor] = field(default_factory=list)
    place: int = 0

    def rewound(self) -> "Tape":
        """The same tape, to be read from its start."""
        return Tape(self.rates)

    def chosen(self, own: Tensor) -> Tensor:
        """The next rates on it. At its end, these are added."""
        if self.place == len(self.rates):
            self.rates.append(own)
        kept, self.place = self.rates[self.place], self.place + 1
        return kept if kept.shape == own.shape else own
