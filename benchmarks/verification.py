"""Writes docs/verification.md: the default method on problems with known answers, and the papers' tables.

python benchmarks/verification.py            # the whole page, in about ten minutes
python benchmarks/verification.py convex     # prints one case
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import assessment_problems
import design_problems

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE

ROOT, SEED = Path(__file__).parent.parent, 1
PAGE = ROOT / "docs/verification.md"
HEAD = """<!-- benchmarks/verification.py writes this page. -->

# Verification manual

These are the results of pfail {version} on problems whose answers are known, with the default settings and the
seed {seed}. The references were computed apart from pfail, by closed forms, quadrature or quasi-Monte Carlo, and are
good to 0.5% or better. The ratio is the result over the reference. A run stops at a CoV of 5%, so expect ratios from
0.9 to 1.1, and about one interval in 20 to miss. [The benchmarks](benchmarks.md) count those misses over many seeds.
"""
CAPASSO, CHAUDHURI = "Capasso and others (2023)", "Chaudhuri and Haftka (2013)"
ZIO, PAPAIOANNOU = "Zio and Pedroni, Table 1", "Papaioannou and others"
BUILT_IN = {
    "truss": f"{CAPASSO}, Table 6",
    "plate-lrvf": f"{CAPASSO}, Eq. 29a",
    "plate-hrvf": f"{CAPASSO}, Eq. 29b",
    "linear": f"{CHAUDHURI}, Eq. 9",
    "damper": f"{CHAUDHURI}, Eq. 17",
    "crack-0": ZIO,
    "crack-1": ZIO,
    "convex": f"{PAPAIOANNOU}, Eq. 22",
    "four-branch": f"{PAPAIOANNOU}, Eq. 23",
    "linear-100": f"{PAPAIOANNOU}, Eq. 24",
}
ASSESSED = {
    "degrading": ("A resistance that decays, under a load process", "Sudret (2008), as in UQLab's examples"),
    "proof load": ("A beam that has survived a proof load", "OpenTURNS's stressed beam, with a proof load added"),
    "bar": ("A bar with a lognormal random field", "the code of Althaus, Papaioannou and Ullmann (2023)"),
    "Frank": ("Two exponential variables in a Frank copula", "Lebrun and Dutfoy (2009), as in Pystra's examples"),
}
EXAMPLES = {
    "truss": ("The 23-bar truss in CalculiX", "the built-in `truss-10`", CATALOGUE["truss-10"].reference),
    "gmsh-disc": ("A spinning disc in gmsh and CalculiX", "the closed form for a thin disc", 4.05e-4),
    "nastran-column": ("A column that buckles, in MYSTRAN", "Euler's load", 8.05e-4),
    "opensees-frame": ("A portal frame that yields, in OpenSees", "the closed form of its sway", 7.62e-4),
    "levee": ("A levee under tabulated water levels", "Bligh's rule, by quadrature", 2.963e-4),
    "welded-detail": ("A welded detail with an inspection", "Miner's sum, by quadrature", 1.973e-3),
}
DESIGNS = {
    "column": ("The lightest column against buckling", "UQLab's RBDO manual, section 2.1"),
    "three constraints": ("A design with three constraints", "Youn and Choi (2004), as in UQLab's examples"),
    "short column": ("The lightest short column", "Kuschel and Rackwitz (1997), as in Dakota's manual"),
}


@dataclass(frozen=True)
class Case:
    title: str
    source: str
    script: str
    problem: object  # or a function that loads it, where that needs a solver
    reference: float
    asked: dict | None = None


def cases():
    for name, source in BUILT_IN.items():
        entry, script = CATALOGUE[name], "src/pfail/experiments/catalogue.py"
        title = entry.about.partition(" (")[0]
        yield name, Case(title[0].upper() + title[1:], source, script, pf.load(name), entry.reference)
    for name, texts in ASSESSED.items():
        own = assessment_problems.CASES[name]
        yield name.replace(" ", "-").lower(), Case(*texts, "benchmarks/assessment_problems.py", own.problem, own.exact)
    for name, (*texts, reference) in EXAMPLES.items():
        script = f"examples/{name}/problem.toml"
        yield f"example-{name}", Case(*texts, script, lambda script=script: pf.load(ROOT / script), reference)
    for name, texts in DESIGNS.items():
        own = design_problems.CASES[name]
        yield name.replace(" ", "-"), Case(*texts, "benchmarks/design_problems.py", own.problem, own.optimum, own.asked)


def section(name, case):
    problem = case.problem if isinstance(case.problem, pf.Problem) else case.problem()
    if case.asked:
        found = pf.optimise(problem, **case.asked, seed=SEED)
        cells = ["Objective", f"{case.reference:.5g}", f"{found.objective:.5g}", ""]
    else:
        found = pf.run(problem, seed=SEED)
        cells = ["Pf", f"{case.reference:.3e}", f"{found.pf:.3e}", "{:.3e} to {:.3e}".format(*found.ci)]
    ratio = (found.objective if case.asked else found.pf) / case.reference
    return (
        f"### {case.title}\n\nSource: {case.source}. [The script](../{case.script}) runs as "
        f"`python benchmarks/verification.py {name}`.\n\n"
        f"| Figure | Reference | Result | 95% interval | Ratio | Calls |\n{'| --- ' * 6}|\n"
        f"| {' | '.join(cells)} | {ratio:.3f} | {found.calls} |\n"
    )


def papers():
    yield (
        "## The papers' tables\n\nEach is made by `pfail reproduce NAME`. [The papers](papers.md) says why a row "
        "differs.\n"
    )
    for made in pf.reproduce(seed=SEED):
        rows = [row for row in made.rows if row["paper"]]
        lines = [
            f"| {row['case']} | {row['quantity']} | {row['paper']:.4g} | {row['ours']:.4g} ± {row['error']:.2g} | "
            f"{row['ours'] / row['paper']:.2f} | {row['repetitions']:,} | {row['note']} |\n"
            for row in rows
        ]
        head = f"| Case | Quantity | Paper | Result | Ratio | Repeats | Note |\n{'| --- ' * 7}|\n"
        yield from [f"### {made.name}\n\n{made.title}.\n\n{head}{''.join(lines)}"] if rows else ()


def main(*names):
    sections = (section(name, case) for name, case in cases() if name in names or not names)
    if names:
        print(*sections, sep="\n")
        return
    head = HEAD.format(version=pf.__version__, seed=SEED)
    PAGE.write_text("\n".join([head, "## Cases\n", *sections, *papers()]), encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
