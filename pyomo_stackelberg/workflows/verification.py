"""`verify`: run the certificate again on a stored result, without IPOPT."""

from __future__ import annotations

import logging
import math
import os
import time
from dataclasses import replace

from .. import files
from ..certify import Status
from ..certify.arithmetic import Cells
from ..certify.game import ranges
from ..errors import FileFormatError, ModelError
from ..files import UNPROVED, Document, read_record
from ..lookups.margins import margins_of
from ..lookups.record import Record, certifier_for, user_value
from ..problem import Problem
from ..problem.feedback import closed_loop
from ..problem.invariants import with_invariants
from ..problem.magnitudes import Magnitudes, choose_scaling
from ..propose.enclosures import plan_of, replay
from ..propose.evidence import Certificate, messages
from ..read import Game
from ..results import Result
from ..solving import provenance, read
from . import claims
from .differences import differences

logger = logging.getLogger(__name__)

_NAMED_DIFFERENCES = 6


class _Mismatch(Exception):
    """The stored result does not hold for this game. It never leaves this module."""


def verify(game: Game, result: Result | files.FilePath) -> Result:
    """Check a stored result against the game as it is now, by running the certificate again.

    IPOPT is not run. A `tolerance` that the result was made with is honoured, and `assumptions`
    names each constraint that needs it.

    Args:
        game: The game that the result is claimed to be for.
        result: A Result, or the path of a saved one.

    Returns:
        A Result whose value comes from the new certificate. It is certified only if that passes
        and all that the stored result claims is true. Otherwise its `message` gives the reason.

    Raises:
        FileFormatError: The file is not a result at all, is truncated, or is too new.
        OSError: The file cannot be read.
        ModelError: The model cannot be read as a game.
        TypeError: `result` is neither a Result nor a path.

    Examples:
        >>> result.save("cart.json")
        >>> ps.verify(game, "cart.json").certified
        True
    """
    if isinstance(result, Result):
        document = result._document
    elif isinstance(result, str | os.PathLike):
        document = files.read_document(result)
    else:
        raise TypeError(f"Expected a Result or a path, not {type(result).__name__}.")
    began = time.perf_counter()
    logger.info("Reading the model.")
    blank = _blank_record(read(game))
    try:
        checked = _checked(document, blank)
    except (_Mismatch, FileFormatError) as error:
        checked = Result(replace(blank, message=str(error)))
    checked._record = replace(checked._record, timings={"total": time.perf_counter() - began})
    if not checked.certified:
        logger.warning("Not verified: %s. %s", checked.status.value, checked.message)
    return checked


def _blank_record(problem: Problem) -> Record:
    """Return the record of a mismatch, which takes nothing from the file."""
    scaling = choose_scaling(problem)
    return Record(
        problem=problem,
        scaling=scaling,
        status=Status.MISMATCH,
        message="",
        value=user_value(problem, math.inf),
        proposal=None,
        response=None,
        counterexample=None,
        mesh=problem.knots,
        method="verification",
        converged=False,
        solver="none",
        options={},
        timings={},
        provenance=provenance(),
    )


def _in_stored_form(stored: Record, blank: Record) -> Record:
    """Add invariants to the game if the result has them, as its multipliers then need them."""
    if stored.problem.invariants is None:
        return blank
    return _blank_record(with_invariants(blank.problem))


def _under_stored_law(stored: Record, blank: Record) -> Record:
    """Close the loop of the game that was just read with the stored feedback, if there is any."""
    if (law := stored.problem.feedback) is None:
        return blank
    try:
        closed = closed_loop(blank.problem, law)
    except ModelError as error:
        raise _Mismatch(f"The result is for another game. {error}") from None
    inputs = blank.scaling.input_offset, blank.scaling.input_unit
    return replace(blank, problem=closed, scaling=Magnitudes(closed, inputs=inputs).general)


def _for_this_game(stored: Record, blank: Record) -> Record:
    """Put the game that was just read in the place of the stored one, or raise if they differ.

    The stored scaling is kept, since it only guides the candidates.
    """
    if found := differences(stored.problem, blank.problem, blank.scaling):
        more = len(found) - _NAMED_DIFFERENCES
        listed = ", ".join(found[:_NAMED_DIFFERENCES]) + (f", and {more} more" if more > 0 else "")
        raise _Mismatch(f"The result is for another game. These differ: {listed}.")
    assumptions = tuple(each for each in stored.assumptions if each != UNPROVED)
    return replace(stored, problem=blank.problem, assumptions=assumptions)


def _format_1_tolerances(certificate: Certificate, stored: Record) -> dict[str, float]:
    """Return tolerances for the equalities that are not met, as format 1 granted them.

    It held them to 1e-7 of a stored unit. That unit may be absurd, so they get at most 1e-6 of the
    largest state under this strategy.
    """
    proof, game, scaling = certificate.proof, stored.problem, stored.scaling
    if proof is None:
        return {}
    units = dict(
        zip(game.limits + game.rules, (*scaling.limit_unit, *scaling.rule_unit), strict=True)
    )
    play = proof.witness.play
    states = ranges(play.on(Cells.between(play.breaks)))[: game.x.numel()]
    largest = max(float(state.least_magnitude.max()) for state in states)
    return {
        each.condition.name: min(
            1e-7 * units[each.condition], max(1e-6 * largest, 100 * each.allowance)
        )
        for each in (*proof.limits, *proof.witness.rules)
        if each.condition.equality and not each.met
    }


def _checked(document: Document, blank: Record) -> Result:
    """Certify the stored proposal on the game of `blank`. Raises _Mismatch for a false claim."""
    stored = read_record(document)
    blank = _under_stored_law(stored, _in_stored_form(stored, blank))
    stored = _for_this_game(stored, blank)
    proposal, certifier = stored.proposal, certifier_for(stored)
    if proposal is None:
        raise _Mismatch(f"The result has no strategy to check. {stored.message}")
    if not claims.multipliers_fit(proposal, certifier):
        raise _Mismatch("The stored multipliers have the wrong shape for this game.")
    logger.info("Running the certificate.")
    strategy, near = proposal.strategy, stored.response or proposal.witness
    cover, summits = replay(certifier, strategy, stored.cells, near) if stored.cells else (None, [])
    certificate = certifier.certify(proposal, cover=cover, summits=summits)
    if document["format"] == 1 and (wider := _format_1_tolerances(certificate, stored)):
        stored = replace(stored, tolerances=wider)
        certifier = certifier_for(stored)
        certificate = certifier.certify(proposal)
    if certificate.certified:
        unit = blank.scaling.input_unit
        if reasons := list(claims.false_claims(document, stored, certifier, certificate, unit)):
            raise _Mismatch(" ".join(reasons))
    response, counterexample = (
        reply and certifier.legal(strategy, reply)
        for reply in (stored.response, stored.counterexample)
    )
    breach = None
    if counterexample:
        simulator = certifier.simulator
        breaches = simulator.breaches(
            simulator.play(strategy, counterexample), simulator.problem.limits
        )
        suspects = (*breaches, *certificate.unproven_limits)
        breach = certifier.refutation(strategy, counterexample, suspects)
    margins = margins_of(certificate.proof)
    granted = tuple(
        f"The stored result allows {name} to fail by {tolerance:.3g}."
        for name, tolerance in stored.tolerances.items()
        if name in margins and margins[name].worst > 0
    )
    record = replace(
        stored,
        status=certificate.status,
        message=messages.violated(certifier.problem, breach) if breach else certificate.message,
        value=user_value(blank.problem, certificate.proof.value if certificate.proof else math.inf),
        strategy=certifier.strategies.in_user_units(strategy),
        assumptions=tuple(dict.fromkeys(stored.assumptions + certificate.assumptions() + granted)),
        margins=margins,
        response=response,
        cells=plan_of(certificate.enclosure),
        counterexample=counterexample if breach else None,
    )
    return Result(record, certifier, certificate.enclosure)
