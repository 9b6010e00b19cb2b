"""Fragility curves under 44 records, beside stripes with the binomial fit of Baker (2015). It needs OpenSeesPy.

python benchmarks/fragility.py 20 [oscillator]    # seeds
python benchmarks/fragility.py references         # makes fragility.json again, in about five minutes
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import openseespy.opensees as ops
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import qmc

import pfail as pf

sys.path.append(str(Path(__file__).parent.parent / "examples/seismic-frame"))
import make_records  # noqa: E402
from frame import drifts  # noqa: E402

REFERENCES = Path(__file__).with_suffix(".json")
BETWEEN, RECORDS, FIRST_SEED = (0.2, 4.0), 44, int(os.environ.get("FIRST_SEED", 9000))
SCALE, SLOPE = 4e-4, 2.5  # of the hazard, a power law
LEVELS = np.geomspace(*BETWEEN, 13)


def sway(record, im, period, strength, damping, hardening, reach):
    """A bilinear oscillator's largest displacement, over the one at which it fails."""
    frequency = 2 * np.pi / period
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(1, 0.0)
    ops.node(2, 0.0, "-mass", 1.0)
    ops.fix(1, 1)
    ops.uniaxialMaterial("Steel01", 1, strength * 9.81, frequency**2, hardening)
    ops.element("zeroLength", 1, 1, 2, "-mat", 1, "-dir", 1)
    ops.rayleigh(2 * damping * frequency, 0.0, 0.0, 0.0)
    ops.timeSeries("Path", 1, "-dt", 0.02, "-filePath", str(record), "-factor", im * 9.81)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-9, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    return {"drift": max(abs(ops.nodeDisp(2, 1)) for _ in range(450) if ops.analyze(1, 0.02) == 0) / reach}


MODELS = {
    "oscillator": (
        sway,
        1.0,
        {
            "period": (0.5, 0.08),
            "strength": (0.3, 0.15),
            "damping": (0.05, 0.35),
            "hardening": (0.03, 0.3),
            "reach": (0.08, 0.15),
        },
    ),
    "frame": (
        drifts,
        0.025,
        {"E": (210e6, 0.05), "Mp": (300, 0.12), "mass": (32, 0.1), "damping": (0.04, 0.35), "hardening": (0.05, 0.3)},
    ),
}


def properties(name):
    return {key: pf.LogNormal(mean=mean, cov=cov) for key, (mean, cov) in MODELS[name][2].items()}


def problem_of(name, folder):
    variables = {"im": 1.0, "record": pf.Discrete(files="*.txt", folder=folder)} | properties(name)
    return pf.Problem(
        variables, MODELS[name][0], checks={"drift": f"max(drift) <= {MODELS[name][1]}"}, on_failure="fail"
    )


def failures(name, folder, level, samples):
    """For each record, the share of its samples of the properties that fail at that intensity."""
    (model, limit, _), files, own = MODELS[name], sorted(Path(folder).glob("*.txt")), properties(name)
    rng, shares = np.random.default_rng(round(1000 * level)), []
    for file in files:
        scores = ndtri(qmc.Sobol(len(own), rng=rng).random(samples))
        points = ({key: float(own[key].from_standard(z)) for key, z in zip(own, row, strict=True)} for row in scores)
        shares.append(np.mean([_fails(model, limit, file, level, point) for point in points]))
    return shares


def _fails(model, limit, file, level, point):
    try:
        return np.max(model(file, level, **point)["drift"]) > limit
    except RuntimeError:
        return True


def summary(chances):
    """The median, the dispersion and the annual rate of a curve that the levels span."""
    x = np.linspace(*np.log(BETWEEN), 4001)
    curve = ndtr(np.interp(x, np.log(LEVELS), ndtri(np.clip(chances, 1e-6, 1 - 1e-6))))
    middle = x[-1] - np.trapezoid(curve, x)
    variance = 2 * np.trapezoid((x[-1] - x) * curve, x) - (x[-1] - middle) ** 2
    rates = SCALE * np.exp(-SLOPE * x)
    return np.exp(middle), variance**0.5, np.trapezoid(SLOPE * rates * curve, x) + rates[-1]


def stripes(by_record, analyses, rng):
    """Eight stripes round the true median, each with other records, which is the best that they can be placed."""
    by_record = np.array(by_record)
    median, dispersion, _ = summary(by_record.mean(axis=1))
    x, count = np.log(median) + dispersion * np.linspace(-2, 1.5, 8), analyses // 8
    chances = np.transpose([np.interp(x, np.log(LEVELS), own) for own in by_record.T])
    failed = np.array([(rng.random(count) < rng.choice(row, count, replace=False)).sum() for row in chances])

    def misfit(guess):
        z = (x - guess[0]) / np.exp(guess[1])
        return -(failed @ log_ndtr(z) + (count - failed) @ log_ndtr(-z))

    middle, spread = minimize(misfit, [x.mean(), -1.0], method="Nelder-Mead").x
    return np.exp(middle), np.exp(spread), SCALE * np.exp(-SLOPE * middle + (SLOPE * np.exp(spread)) ** 2 / 2)


def measured(name, folder, chances, seed):
    """The calls; then each figure's error; then whether each was covered, and how much of the curve."""
    values = np.geomspace(0.01, 10, 7)
    found = pf.fragility(problem_of(name, folder), "im", BETWEEN, hazard=(values, SCALE * values**-SLOPE), seed=seed)
    keys, exact = ("median", "dispersion", "annual_rate"), summary(chances)
    errors = [getattr(found, key) / own - 1 for key, own in zip(keys, exact, strict=True)]
    ends = (getattr(found, f"{key}_ci") for key in keys)
    covered = [low <= own <= high for (low, high), own in zip(ends, exact, strict=True)]
    low, high = (np.interp(np.log(LEVELS), np.log(found.values), end) for end in np.transpose(found.ci))
    is_known = (chances > 0.01) & (chances < 0.99)
    row = [found.calls, *errors, *covered, ((low <= chances) & (chances <= high))[is_known].mean()]
    print(name, seed, np.round(row, 3).tolist(), file=sys.stderr, flush=True)
    return row


def main(seeds, names, folder):
    print(
        "| Model | Method | Analyses | Median | Dispersion | Annual rate | Covered: median, dispersion, rate, curve |"
    )
    print("| --- " * 7 + "|")
    for name in names or MODELS:
        by_record = json.loads(REFERENCES.read_text())[name]
        chances = np.mean(by_record, axis=1)
        rows = np.array([measured(name, folder, chances, FIRST_SEED + k) for k in range(seeds)], dtype=float)
        calls, covered = int(np.median(rows[:, 0])), ", ".join(f"{x:.0%}" for x in rows[:, 4:].mean(axis=0))
        print(f"| {name} | pfail | {calls}, at most {rows[:, 0].max():.0f} | {_rms(rows[:, 1:4])} | {covered} |")
        for analyses in (min(calls, 8 * RECORDS), 320):
            rng = np.random.default_rng(0)
            errors = np.array([stripes(by_record, analyses, rng) for _ in range(200)]) / summary(chances) - 1
            print(f"| {name} | stripes | {analyses // 8 * 8} | {_rms(errors)} | |", flush=True)


def _rms(errors):
    return " | ".join(f"{x:.1%}" for x in np.sqrt((errors**2).mean(axis=0)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as motions:
        make_records.write(motions, RECORDS)
        if sys.argv[1] == "references":
            tables = {name: [failures(name, motions, level, 16) for level in LEVELS] for name in MODELS}
            REFERENCES.write_text(json.dumps(tables) + "\n")
        else:
            main(int(sys.argv[1]), sys.argv[2:], motions)
