"""Reading the .sol file in which an AMPL solver answers."""

from __future__ import annotations

from dataclasses import dataclass

from .outcome import Termination


@dataclass(frozen=True)
class SolFile:
    """A solver's answer. `duals` and `primals` are empty if it had none to report."""

    message: str
    code: int
    duals: list[float]
    primals: list[float]

    @property
    def termination(self) -> Termination:
        """The ending, by AMPL's ranges of codes, and by the message where a range holds several."""
        words = self.message.lower()
        if self.code == 0 and "acceptable" not in words:
            return Termination.CONVERGED
        if 0 <= self.code < 200:
            return Termination.ACCEPTABLE
        if 200 <= self.code < 300:
            return Termination.INFEASIBLE
        if 300 <= self.code < 400:
            return Termination.DIVERGED
        if 400 <= self.code < 500 and "time" in words:
            return Termination.TIME_LIMIT
        if 400 <= self.code < 500 and "iteration" in words:
            return Termination.ITERATION_LIMIT
        return Termination.FAILED


def parse_sol(text: str, rows: int, variables: int) -> SolFile:
    """Read the answer to a problem of the given size. Raises ValueError if it is not one."""
    message, found, body = text.partition("\nOptions\n")
    if not found:
        raise ValueError("it has no Options section")
    words = iter(body.split())
    try:
        for _ in range(int(next(words))):  # the options echoed from the .nl file
            next(words)
        _, dual_count, _, primal_count = [int(next(words)) for _ in range(4)]
        if dual_count not in (0, rows) or primal_count not in (0, variables):
            raise ValueError("it answers a problem of another size")
        duals = [float(next(words)) for _ in range(dual_count)]
        primals = [float(next(words)) for _ in range(primal_count)]
        keyword, _, code = [next(words) for _ in range(3)]
    except StopIteration:
        raise ValueError("it ends early") from None
    if keyword != "objno":
        raise ValueError("it has no result code")
    solution = SolFile(" ".join(message.replace("\b", "").split()), int(code), duals, primals)
    if solution.termination is Termination.CONVERGED and not primals:
        raise ValueError("it claims a solution but has no values")
    return solution
