"""The claims of a stored result, each held against what is proved without trusting the file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import files
from ..certify import Status
from ..files import Document, Field, user_units
from ..lookups.margins import margins_of
from ..lookups.record import Record, user_value
from ..problem import Array, Piecewise
from ..propose.evidence import Certificate, Certifier, Proposal, Reply

_VALUE_SHARE = 1e-4
"""By this share of the follower's range, a stored value may be better than the proved one."""
_VALUE_ROUNDING = 1e-8
"""It may also be better by this share of the value itself."""
_MARGIN_SHARE = 1e-3
"""A stored margin may be better than the proved one by this share of its size."""
_TUBE_SHARE = 2e-3
"""A stored tube may differ from the proved one by this share of its width."""


def multipliers_fit(proposal: Proposal, certifier: Certifier) -> bool:
    equations = certifier.equations
    sizes = equations.start.slots.size, equations.path.slots.size, len(equations.final_rules)
    return all(
        (len(plan.start), plan.forward.size, len(plan.final)) == sizes for plan in proposal.tubes
    )


def _value_fits(
    stored: Record, certifier: Certifier, certificate: Certificate, exact: bool
) -> bool:
    """Whether the stored value is the proved one. Unless `exact`, any worse value fits too."""
    assert certificate.proof is not None
    p, proposal, proved = certifier.original, certificate.proposal, certificate.proof.value
    better = proved - p.sense * stored.value if p.sense else abs(stored.value)
    excess = (abs(better) if exact else better) - _VALUE_ROUNDING * abs(proved)
    extremes = (
        Reply(np.full(p.v.numel(), sign), Piecewise.constant(np.full(p.w.numel(), sign)))
        for sign in (-1.0, 1.0, 0.0)
    )
    # The follower's range is at least what these legal replies show of it.
    payoffs = (
        certifier.payoff_of(proposal.strategy, each) for each in (proposal.witness, *extremes)
    )
    return excess <= 0 or any(excess <= _VALUE_SHARE * (proved - each) for each in payoffs)


def false_claims(
    document: Document,
    stored: Record,
    certifier: Certifier,
    certificate: Certificate,
    input_unit: Array,
) -> Iterator[str]:
    """Yield a sentence for each claim in the file that a passing certificate does not bear out.

    `input_unit` is the game's own, since the file's could hide any difference.
    """
    assert certificate.proof is not None and certificate.enclosure is not None
    scaled, field = certificate.proposal.strategy, Field(document)
    exact = document["format"] > 1  # the proof may be tighter than what format 1 was made with
    if stored.status is not Status.CERTIFIED:
        yield f"The stored status is not certified, but: {stored.status.value}."
        return
    # Cells that are proved again start from the stored value, and may end below it.
    if not _value_fits(stored, certifier, certificate, exact and not stored.cells):
        value = user_value(certifier.original, certificate.proof.value)
        yield f"The stored value is {stored.value:.9g}, but the certificate gives {value:.9g}."
    if not _same_strategy(field["strategy"], scaled, certifier, input_unit):
        yield "The stored strategy in the user's units is not the one in the proposal."
    tubes = user_units.write_tubes(certificate.enclosure, stored.mesh)
    # A result with cells needs no tube, and another machine's may just last.
    claimed = field["tubes"].value is not None or not stored.cells
    if claimed and not (tubes and _tubes_fit(field["tubes"], tubes, certifier, exact)):
        yield "The stored tubes are not those that the strategy and the multipliers give."
    if exact and not _margins_hold(stored, certifier, certificate):
        yield "The stored margins are not those that can be proved."
    if stored.response is None or not certifier.legal(scaled, stored.response):
        yield "The stored best response is not a legal reply."
    if stored.counterexample is not None:
        yield "A certified result cannot have a counterexample."
    if document.get("digest") != files.digest(document):
        yield "The content does not match its digest, so the file was edited."


def _margins_hold(stored: Record, certifier: Certifier, certificate: Certificate) -> bool:
    """Whether the stored margins are true.

    Another machine may halve other cells and find other margins, so one that is better than the
    certificate's is proved as it stands.
    """
    own = margins_of(certificate.proof)
    within = all(worst <= allowance for worst, allowance in stored.margins.values())
    if own.keys() != stored.margins.keys() or not within:
        return False
    claimed = {
        name: worst + _MARGIN_SHARE * abs(worst) + own[name].allowance
        for name, (worst, _) in stored.margins.items()
    }
    if all(own[name].worst <= worst for name, worst in claimed.items()):
        return True
    return certifier.proves(certificate, claimed)


def _same_times(stored: Field, own: Array, certifier: Certifier) -> bool:
    begin, end = certifier.original.horizon
    return bool(
        np.allclose(stored["times"].array(len(own)), own, rtol=1e-13, atol=1e-10 * (end - begin))
    )


def _same_strategy(stored: Field, scaled: Piecewise, certifier: Certifier, unit: Array) -> bool:
    problem, found = certifier.original, stored["coefficients"].array(*scaled.coefficients.shape)
    return (
        stored["names"].names() == problem.leader.names
        and _same_times(stored, problem.user_time(scaled.breaks), certifier)
        and certifier.strategies.agree(Piecewise(scaled.breaks, found), scaled, unit)
        and certifier.strategies.agree(certifier.strategies.in_user_units(scaled), scaled, unit)
    )


def _at_most(excess: Array, exact: bool) -> bool:
    """Whether symmetric matrices are nearly negative, or with `exact` nearly zero."""
    if not np.isfinite(excess).all():
        return False
    spectrum = np.linalg.eigvalsh(excess + excess.swapaxes(1, 2)) / 2
    return bool(((np.abs(spectrum) if exact else spectrum) <= 2 * _TUBE_SHARE).all())


def _tubes_fit(stored: Field, own: Document, certifier: Certifier, exact: bool) -> bool:
    """Whether the stored tubes hold the proved ones, in the user's own states."""
    centres, shapes = np.array(own["center"], float), np.array(own["shape"], float)
    widths = np.sqrt(shapes.diagonal(axis1=1, axis2=2))
    widths = widths + 1e-2 * widths.max(0) + 1e-6 * np.abs(centres).max(0) + 1e-70
    shown = slice(certifier.original.user_states)
    moved = np.abs(stored["center"].array(*centres.shape) - centres) / widths
    lacking = (
        (shapes - stored["shape"].array(*shapes.shape)) / widths[:, :, None] / widths[:, None, :]
    )
    fits = (moved[:, shown] <= _TUBE_SHARE).all() and _at_most(lacking[:, shown, shown], exact)
    if stored["backward"].value is not None:
        if own["backward"] is None:
            return False
        forms = np.array(own["backward"], float)
        change = np.tile(np.eye(forms.shape[1]), (len(forms), 1, 1))
        change[:, :-1] *= widths[:, :, None]
        change[:, :-1, -1] = centres
        local, rounding = (
            a.swapaxes(1, 2) @ b @ a for a, b in ((change, forms), (abs(change), abs(forms)))
        )
        excess = change.swapaxes(1, 2) @ (stored["backward"].array(*forms.shape) - forms) @ change
        size = (np.abs(local) + 1e-10 * rounding).max((1, 2), keepdims=True)
        fits = fits and _at_most(excess / (size + 1e-3 * size.max() + 1e-70), exact)
    return bool(fits) and _same_times(stored, np.array(own["times"]), certifier)
