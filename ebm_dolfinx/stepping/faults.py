"""The slabs whose balance is off, and when to say so."""

from typing import NamedTuple

#: A fault waits for worse ones for this many slabs, so that a short run gives one warning.
GRACE = 100


class Fault(NamedTuple):
    defect: float
    t: float
    cause: str


class Faults:
    """The worst is reported early, and again at the end."""

    def __init__(self) -> None:
        self.worst: Fault | None = None
        self._told: Fault | None = None
        self._count = self._waited = 0
        self._negative: dict[str, str] = {}

    def add(self, fault: Fault) -> None:
        self.worst, self._count = max(fault, self.worst or fault), self._count + 1

    def forget_below(self, level: float) -> None:
        if self.worst is not None and self.worst.defect <= level:
            self.worst, self._count, self._waited = None, 0, 0

    def add_negative(self, name: str, loss: float, t: float) -> None:
        message = (
            f"The loss '{name}' is negative, {loss:.1e}, on the slab from t = {t:g}: r has become "
            "a source of energy. Correct it, or pass check_structure=False if that is meant."
        )
        self._negative.setdefault(name, message)

    def complaints(self, patient: bool, final: bool = False) -> list[str]:
        """To be asked after each step, and at the end. Each is given once."""
        messages = [*self._negative.values(), self._of_balance(patient, final)]
        self._negative = dict.fromkeys(self._negative, "")
        return [message for message in messages if message]

    def _of_balance(self, patient: bool, final: bool) -> str | None:
        worst = self.worst
        if worst is None or worst is self._told:
            return None
        self._waited += 1
        if not final and (self._told is not None or (patient and self._waited <= GRACE)):
            return None
        self._told = worst
        among = f", the worst of {self._count}{'' if final else ' so far'}" * (self._count > 1)
        return (
            f"The energy balance is off by {worst.defect:.1e} on the slab from t = {worst.t:g}"
            f"{among}: {worst.cause}. See `Solution.defect`."
        )
