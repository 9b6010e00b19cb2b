"""Looks for the likeliest form in pieces. Each fit goes on from the last one's, so a short search is enough."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Arrays
from pfail.models.input_transforms import POOLED
from pfail.models.output_transforms import LOG, PLAIN, OutputTransform
from pfail.models.pieces import guesses
from pfail.models.pieces.form import HIGHEST, JUMP, LOWEST, Form
from pfail.models.training import FitStart, Training


@dataclass(frozen=True)
class PieceSettings:
    most_variables: int = 50  # in more, each piece needs more calls than a run has
    spare_calls: int = 8  # over the variables; fewer cannot tell a kink from a curve
    most_pieces: int = 8
    planes: tuple[int, int] = (2, 4)  # the fewest and the most in a first guess
    first_guesses: int = 4  # of those by planes, that are sorted
    slopes_until: int = 100  # calls; with more, planes find the pieces as well
    cuts: int = 6  # that are tried for each new piece
    rounds: int = 3  # of cuts, while each gains
    hopeless: float = 15.0  # nats behind the smooth fit, from which no cut makes up for it
    # A kernel for nearly flat pieces, as in `KernelSettings`. A supple one would hide a call on the wrong piece.
    stiff: tuple[float, ...] = (0, -6, -5, -8, -8, -10, 1.2)
    parallel: float = 4.0  # the logit of the likeness of two pieces that a jump only shifts


SETTINGS = PieceSettings()


def is_possible(training: Training) -> bool:
    size, dim = training.points.x.shape
    return dim <= SETTINGS.most_variables and size >= dim + SETTINGS.spare_calls


def saved(form: Form) -> Arrays:
    """A call is known again by its response, since a fit need not have all of the last one's calls."""
    return {"theta": form.theta, "rule": np.array(form.rule), "s": form.training.s, "piece": form.piece}


def resumed(training: Training, start: FitStart) -> Form | None:
    """The last fit's form, fitted to the new calls too. None if that fit was smooth."""
    if "rule" not in start.saved:
        return None
    earlier = dict(zip(start.saved["s"].tolist(), start.saved["piece"].tolist(), strict=True))
    piece = np.array([earlier.get(value, -1) for value in training.s.tolist()])
    known = piece >= 0
    if not known.any():
        return None
    form = Form(
        training,
        start.input_transform,
        start.output_transform,
        int(start.saved["rule"]),
        start.rank,
        start.saved["theta"],
        piece,
    )
    before = replace(form, training=training.only(known), piece=piece[known]).process
    mean, variance = before.predict(form.design.x[~known])
    piece[known] = before.piece
    piece[~known] = form.log_chances(form.y[~known], mean, before.amplitude * np.sqrt(variance)).argmax(axis=0)
    return form.sorted().fitted_further()


def searched(training: Training, current: Form | None, smooth: FitStart | None, to_beat: float) -> Form | None:
    """The likeliest form that is found, if its evidence is over `to_beat`, which is that of the `smooth` fit."""
    rng = np.random.default_rng([training.seed, len(training.s)])
    guessed = list(_first_guesses(training, rng))
    if smooth and not current and len(training.s) < SETTINGS.slopes_until:
        guessed += _from_slopes(training, smooth, rng)
    promising = max(form.evidence_at_most for form in guessed) - SETTINGS.hopeless
    forms = [form.fitted_further() for form in guessed if form.evidence_at_most > promising]
    forms += [current] if current else []
    peak = _likeliest((form for form in forms if form.rule != JUMP), to_beat - SETTINGS.hopeless)
    for _ in range(SETTINGS.rounds):
        changed = peak and _likeliest(_changes(peak, rng))
        if not (peak and changed and (better := _likeliest([changed.fitted_further()], peak.evidence))):
            break
        peak = better
    best = _likeliest([*forms, peak] if peak else forms, to_beat - SETTINGS.hopeless)
    if not best:
        return None
    rivals = list(_on_better_scales(best))
    if smooth and smooth.rank:
        theta = np.r_[smooth.saved["theta"], best.theta[-1]]
        rivals.append(
            replace(
                best,
                input_transform=smooth.input_transform,
                output_transform=smooth.output_transform,
                rank=smooth.rank,
                theta=theta,
            )
        )
    return _likeliest([best, *(form.fitted_further() for form in rivals)], to_beat)


def _likeliest(forms: Iterable[Form], to_beat: float = -np.inf) -> Form | None:
    best = None
    for form in sorted(forms, key=lambda form: -form.evidence_at_most):
        if form.evidence_at_most > to_beat and form.evidence > to_beat:
            best, to_beat = form, form.evidence
    return best


def _first_guesses(training: Training, rng: np.random.Generator) -> Iterator[Form]:
    """The best guess at a peak, and the best at a jump, on the plain and the logarithmic scales."""
    stiff = np.r_[SETTINGS.stiff, np.zeros(training.width)]
    output_transforms, peaks, jumps = _plain_transforms(training), [], []
    for input_transform in training.input_transforms.available:
        if input_transform == POOLED:  # pieces single out elements
            continue
        for output_transform in output_transforms:
            seen = training.on(input_transform, output_transform)
            for rule in (HIGHEST, LOWEST):
                count = int(rng.integers(*SETTINGS.planes, endpoint=True))
                evidence, piece = guesses.by_planes(seen.x, rule * seen.y, count, rng)
                form = Form(training, input_transform, output_transform, rule, 0, np.r_[stiff, 0], piece)
                peaks.append((evidence + output_transform.log_jacobian(training.s), form))
            for piece in guesses.across_a_jump(seen.x, seen.y):
                jumps.append(
                    Form(training, input_transform, output_transform, JUMP, 0, np.r_[stiff, SETTINGS.parallel], piece)
                )
    peaks = sorted(peaks, key=lambda pair: -pair[0])[: SETTINGS.first_guesses]
    if best := _likeliest(form.sorted() for _, form in peaks):
        yield best
    yield max(jumps, key=lambda form: form.evidence_at_most).sorted()


def _from_slopes(training: Training, smooth: FitStart, rng: np.random.Generator) -> Iterator[Form]:
    """Calls near failure have much the same value on every piece, but not the same slope of the smooth fit."""
    alike = np.zeros(len(training.s), dtype=int)
    whole = Form(
        training,
        smooth.input_transform,
        smooth.output_transform,
        HIGHEST,
        smooth.rank,
        np.r_[smooth.saved["theta"], 0],
        alike,
    )
    stiff = np.r_[SETTINGS.stiff, np.zeros(training.width), 0]
    forms = (
        Form(training, smooth.input_transform, output_transform, rule, 0, stiff, piece).sorted()
        for piece in guesses.by_slopes(whole.process, rng)
        for output_transform in _plain_transforms(training)
        for rule in (HIGHEST, LOWEST)
    )
    yield from filter(None, [_likeliest(forms)])


def _plain_transforms(training: Training) -> list[OutputTransform]:
    return [
        output_transform
        for output_transform in training.output_transforms()
        if output_transform.kind == PLAIN or (output_transform.kind == LOG and not output_transform.centre)
    ]


def _changes(form: Form, rng: np.random.Generator) -> Iterator[Form]:
    """With one more piece, or without the smallest."""
    process = form.process
    partings = [guesses.with_one_more(process, turn, rng) for turn in range(SETTINGS.cuts)]
    if process.count >= SETTINGS.most_pieces:
        partings = []
    if process.count > 2:
        chances, smallest = form.log_chances(form.y, *process.left_out()), process.sizes.argmin()
        chances[smallest] = -np.inf
        partings.append(np.where(process.piece == smallest, chances.argmax(axis=0), process.piece))
    for piece in partings:
        changed = replace(form, piece=piece).sorted()
        if not np.array_equal(changed.piece[:, None] == changed.piece, form.piece[:, None] == form.piece):
            yield changed


def _on_better_scales(form: Form) -> Iterator[Form]:
    output_transforms, scored = form.training.output_transforms(), []
    for input_transform in form.training.input_transforms.available:
        likelihoods = form.training.likelihoods(
            replace(form, input_transform=input_transform).process.whitener, output_transforms
        )
        scored.append((likelihoods.max(), input_transform, output_transforms[int(likelihoods.argmax())]))
    _, input_transform, output_transform = max(scored, key=lambda item: item[0])
    if (input_transform, output_transform.kind, output_transform.centre) != (
        form.input_transform,
        form.output_transform.kind,
        form.output_transform.centre,
    ):
        yield replace(form, input_transform=input_transform, output_transform=output_transform)
