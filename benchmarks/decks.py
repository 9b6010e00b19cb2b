"""The CalculiX adapter on any folder of decks, against what ccx itself gives for each.

python benchmarks/decks.py FOLDER [--executable ccx] [--list]

The reference runs each deck with its own output requests in place and all its steps, and shares no code with the
adapter. The exit status is 1 if any value is accepted that is not ccx's own.
"""

import argparse
import collections
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import pfail as pf

AT_THE_END = {
    "displacement, x": {"displacement": "EVERYNODE", "component": "x"},
    "mises at points": {"mises": "all", "at": "points"},
    "mises at nodes": {"mises": "all", "at": "nodes"},
    "stress xx at points": {"stress": "all", "component": "xx", "at": "points"},
    "largest principal stress at points": {"principal": "all", "at": "points"},
    "plastic strain at points": {"plastic_strain": "all", "at": "points"},
}
OVER_TIME = "displacement, peak over time"
GAUGED = "displacement, x, beside a reaction"
BY_PROCEDURE = {
    "temperature": (r"HEATTRANSFER(?!.*FREQUENCY)|(UN)?COUPLEDTEMP", {"temperature": "EVERYNODE", "over": "end"}),
    "first frequency": ("FREQUENCY", {"frequency": 1}),
    "first buckling factor": ("BUCKLE", {"buckling": 1}),
}
OUTPUTS = (*AT_THE_END, OVER_TIME, GAUGED, *BY_PROCEDURE)
LOADING = r"STATIC|VISCO|DYNAMIC|MODALDYNAMIC|(UN)?COUPLEDTEMP"
WITHOUT_ONE_VALUE = r"STEADYSTATE|ELECTROMAGNETICS|CFD|CRACKPROP|SUBSTRUCTUREGEN"
IGNORED = r"cannot be inter.*\n.*\n *(.*)|parameter not recognized.*\n *(\S+).*\n(?!.*(?:FILE|PRINT))"
ONLY_A_NAME = r"\*\s*$|NAME|\*(END)?(PART|ASSEMBLY|INSTANCE)|\*PREPRINT"
TOLERANCE = 1e-4  # the .frd file has six digits, and von Mises stress is a difference of them
MARKED = "*HEADING\n{{x}}\n"
VERDICTS = ("read", "refused rightly", "refused wrongly", "misread")


def blocks(deck: str) -> list[tuple[str, str]]:
    """Each keyword line without blanks, and the card as written."""
    cards = re.split(r"(?m)^(?=[ \t]*\*[^*])", re.sub(r"(?m)^[ \t]*\*\*.*\n", "", deck))
    return [("".join(card.partition("\n")[0].upper().split()), card) for card in cards]


def numbers_of(cards: list[tuple[str, str]], head: str) -> list[list[str]]:
    rows = (row for keyword, card in cards if re.match(head, keyword) for row in card.splitlines()[1:])
    return [[field.strip() for field in row.split(",")] for row in rows if row.strip()]


def with_every_node(deck: str) -> str:
    """The set of all nodes but those of flow networks, and a marker that changes nothing."""
    cards = blocks(deck)
    flows = {node for row in numbers_of(cards, r"\*ELEMENT,.*TYPE=D(,|$)") for node in row[1:]}
    nodes = "".join(f"{row[0]}\n" for row in numbers_of(cards, r"\*NODE(,|$)") if row[0] not in flows)
    first = next((i for i, (keyword, _) in enumerate(cards) if keyword.startswith("*STEP")), len(cards))
    texts = [card for _, card in cards]
    return "".join([MARKED, *texts[:first], f"*NSET, NSET=EVERYNODE\n{nodes}", *texts[first:]])


def last_step(deck: str, procedure: str) -> int:
    """The number of the last with such a procedure, or 0."""
    step = last = 0
    for keyword, _ in blocks(deck):
        step += keyword.startswith("*STEP")
        last = step if re.match(rf"\*({procedure})", keyword) else last
    return last


def rules_for(deck: str) -> dict[str, dict]:
    """Each output's rule, for the last step that gives it. Of several rules, the first is compared."""
    loading = (
        {"step": step} if (step := last_step(deck, LOADING)) and not last_step(deck, WITHOUT_ONE_VALUE) > step else {}
    )
    rules = {name: rule | loading | {"over": "end"} for name, rule in AT_THE_END.items()}
    rules[OVER_TIME] = {"displacement": "EVERYNODE", "over": "time"} | loading
    if held := numbers_of(blocks(deck), r"\*BOUNDARY"):
        rules[GAUGED] = {"u": rules["displacement, x"], "r": {"reaction": held[0][0], "over": "end"} | loading}
    for name, (procedure, rule) in BY_PROCEDURE.items():
        if step := last_step(deck, procedure):
            rules[name] = rule | {"step": step}
    return rules


def of_a_procedure(name: str, deck: str, step: int, source: Path, executable: str) -> float | str:
    """A temperature, a frequency or a buckling factor, from the deck up to that step."""
    cards = blocks(deck.removeprefix(MARKED))
    end = [i for i, (keyword, _) in enumerate(cards) if keyword.startswith("*ENDSTEP")][step - 1]
    text = "".join(card.rstrip("\n") + "\n" for _, card in cards[:end])
    request = "*NODE PRINT, NSET=EVERYNODE\nNT\n" * (name == "temperature")
    log, dat, _ = run_ccx(f"{text}{request}*END STEP\n", source, executable)
    if fault := fault_in(log):
        return fault
    if name == "temperature":
        found = tables(dat, "temperatures", "EVERYNODE")
        return float(found[-1][:, 1].max()) if found else "ccx gives no such quantity"
    if any(keyword.startswith("*SELECTCYCLIC") for keyword, _ in cards):
        return "it has modes for each nodal diameter"
    title, column = ("E I G E N V A L U E   O U T P U T", 3) if "frequency" in name else ("B U C K L I N G   F", 1)
    rows = re.search(r"(?m)(^ +\d+ +-?0\.\d+E.*\n)+", dat.rpartition(title)[2])
    values = [float(row.split()[column]) for row in rows[0].splitlines()] if rows else []
    return min((x for x in values if x > 0 or column == 3), default="ccx gives no such quantity")


def fault_in(log: str) -> str:
    if [word for pair in re.findall(IGNORED, log) for word in pair if word and not re.match(ONLY_A_NAME, word)]:
        return "ccx ignores a keyword or an option"
    return "ccx fails" if "*ERROR" in log or "Job finished" not in log else ""


def reference(deck: str, source: Path, executable: str) -> dict[str, float] | str:
    """What ccx gives for each output of a step that loads the structure, or why there is nothing to give."""
    cards, step, chosen = blocks(deck.removeprefix(MARKED)), 0, None
    for keyword, _ in cards:
        step += keyword.startswith("*STEP")
        chosen = step if re.match(rf"\*({LOADING})", keyword) else chosen
        chosen = 0 if re.match(rf"\*({WITHOUT_ONE_VALUE})", keyword) else chosen
    if not chosen:
        return "no step loads the structure" if chosen is None else "harmonic or other step with no single value"
    if any(keyword.startswith("*REFINEMESH") for keyword, _ in cards):
        return "ccx remeshes it"
    whole = measured(cards, chosen, source, executable)
    end = [i for i, (keyword, _) in enumerate(cards) if keyword.startswith("*ENDSTEP")][chosen - 1]
    # What goes wrong in a later step says nothing of this one.
    return measured(cards[: end + 1], chosen, source, executable) if isinstance(whole, str) else whole


def measured(cards: list[tuple[str, str]], chosen: int, source: Path, executable: str) -> dict[str, float] | str:
    values = {}
    for over_time in (False, True):
        log, dat, frd = run_ccx(with_requests(cards, chosen, over_time), source, executable)
        if fault := fault_in(log):
            return fault
        moves = [np.abs(table[:, 1:4]) for table in tables(dat, "displacements", "THENODES")]
        if over_time and moves:
            values[OVER_TIME] = max(np.linalg.norm(table, axis=1).max() for table in moves)
        elif not over_time:
            stresses = tables(dat, "stresses", "THEELEMENTS")
            strains = tables(dat, "equivalent plastic strain", "THEELEMENTS")
            values |= dict.fromkeys(("displacement, x", GAUGED), moves[-1][:, 0].max()) if moves else {}
            values |= of_stresses(stresses[-1][:, 2:8]) if stresses else {}
            values |= {"plastic strain at points": strains[-1][:, 2].max()} if strains else {}
            values |= {"mises at nodes": mises(at_nodes)} if len(at_nodes := nodal(frd, chosen)) else {}
    if any(re.search("TYPE=U1(,|$)", keyword) for keyword, _ in cards):  # its "stresses" are section forces
        values = {name: value for name, value in values.items() if "displacement" in name}
    return {name: float(value) for name, value in values.items() if np.isfinite(value)}


def with_requests(cards: list[tuple[str, str]], chosen: int, over_time: bool) -> str:
    sections = [
        re.search(r"ELSET=([^,]+)", keyword) for keyword, _ in cards if re.match(r"\*(?!FLUID)\w*SECTION", keyword)
    ]
    members = []
    for name in dict.fromkeys(found[1] for found in sections if found):  # ccx would take a set "1" for element 1
        own = numbers_of(cards, rf"\*ELEMENT,.*ELSET={name}(,|$)") if name.isdecimal() else []
        members += [row[0] for row in own] or [name]
    elements = "".join(f"{member}\n" for member in members)
    text, step = "", 0
    for keyword, card in cards:
        if keyword.startswith("*STEP") and not step:
            text += "*NSET, NSET=THENODES\nEVERYNODE\n"
            text += f"*ELSET, ELSET=THEELEMENTS\n{elements}" if elements else ""
        step += keyword.startswith("*STEP")
        if keyword.startswith("*ENDSTEP") and step == 1 and any(re.search("TYPE=[TM][23]D", key) for key, _ in cards):
            text += "*NODE FILE, OUTPUT=3D\nU\n"  # beams and shells are expanded without being asked
        if keyword.startswith("*ENDSTEP") and step == chosen:
            text += f"*NODE PRINT, NSET=THENODES, GLOBAL=YES{', FREQUENCY=1' if over_time else ''}\nU\n"
            if elements and not over_time:
                text += "*EL PRINT, ELSET=THEELEMENTS, GLOBAL=YES\nS, PEEQ\n*EL FILE\nS\n"
        elif keyword.startswith("*ENDSTEP") and step > chosen:  # so that the requests end there
            text += "*NODE PRINT, NSET=EVERYNODE\nU\n"
            text += "*EL PRINT, ELSET=THEELEMENTS\nEVOL\n" if elements else ""
        text += re.sub(r"(?i), *(OUTPUT *= *2D|SECTION *FORCES)", "", card).rstrip("\n") + "\n"
    return text


def run_ccx(deck: str, source: Path, executable: str) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        for file in re.findall(r"(?i)(?:INPUT|FILE) *= *([^,\s]+)", deck):
            if (source.parent / file).is_file():
                shutil.copy(source.parent / file, name)
        Path(name, "job.inp").write_text(deck, "latin-1")
        log = subprocess.run([executable, "-i", "job"], cwd=name, capture_output=True).stdout.decode("latin-1")
        return [
            log,
            *(
                path.read_text("latin-1") if path.exists() else ""
                for path in (Path(name, "job.dat"), Path(name, "job.frd"))
            ),
        ]


def tables(dat: str, kind: str, name: str) -> list[np.ndarray]:
    found = re.findall(rf"{kind} .*for set {name} and time.*\n\s*\n((?: +[0-9]+ .*\n)+)", dat)
    rows = [[re.sub(r"(?<=\d)([-+]\d{3})", r"E\1", row).split() for row in table.splitlines()] for table in found]
    return [np.array([row[: 4 if kind == "displacements" else 8] for row in table], dtype=float) for table in rows]


def nodal(frd: str, step: int) -> np.ndarray:
    found = [block for block in frd.split("    1PSTEP")[1:] if int(block[38:50]) == step and " -4  STRESS " in block]
    found = [block for block in found if block.partition("  100CL")[2][49:51] != " 4"]  # a buckling mode
    rows = [row for row in found[-1].splitlines() if row.startswith(" -1")] if found else []
    return np.array([[float(row[start : start + 12]) for start in range(13, 85, 12)] for row in rows])


def mises(rows: np.ndarray) -> float:
    deviators = rows[:, :3] - rows[:, :3].mean(axis=1, keepdims=True)
    return np.sqrt(1.5 * (deviators**2).sum(axis=1) + 3 * (rows[:, 3:] ** 2).sum(axis=1)).max()


def of_stresses(rows: np.ndarray) -> dict[str, float]:
    tensors = rows[:, [0, 3, 4, 3, 1, 5, 4, 5, 2]].reshape(-1, 3, 3)
    return {
        "mises at points": mises(rows),
        "stress xx at points": np.abs(rows[:, 0]).max(),
        "largest principal stress at points": np.abs(np.linalg.eigvalsh(np.nan_to_num(tensors))[:, -1]).max(),
    }


def by_the_adapter(deck: str, source: Path, output: dict, executable: str) -> float | str:
    with tempfile.TemporaryDirectory() as name:
        for other in source.parent.iterdir():
            Path(name, other.name).symlink_to(other.absolute())
        (marked := Path(name, source.name)).unlink()
        marked.write_text(deck, "latin-1")
        try:
            solution = pf.CalculiX(marked, output=output, executable=executable).solve({"x": np.zeros(1)})
        except pf.InputError as error:
            return str(error)
    return solution.faults[0].message if solution.faults else float(solution.values[0, 0])


def judge(source: Path, executable: str) -> list[tuple[str, str, str, str]]:
    """For each output: the deck, the output, the verdict, and why."""
    deck = with_every_node(source.read_text("latin-1"))
    known, verdicts = reference(deck, source, executable), []
    for name, output in rules_for(deck).items():
        value = by_the_adapter(deck, source, output, executable)
        right = known if isinstance(known, str) else known.get(name, "ccx gives no such quantity")
        if name in BY_PROCEDURE:
            right = of_a_procedure(name, deck, output["step"], source, executable)
        if isinstance(value, str):
            verdict = ("refused rightly", right) if isinstance(right, str) else ("refused wrongly", value)
        else:
            agrees = not isinstance(right, str) and abs(value - right) <= TOLERANCE * abs(right) + 1e-14
            verdict = ("read", "") if agrees else ("misread", f"{value} for {right}")
        verdicts.append((source.name, name, *verdict))
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a pattern for the decks' names")
    parser.add_argument("--executable", default="ccx")
    parser.add_argument("--list", action="store_true", help="also list each refusal that is right")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    chosen = (deck for deck in sorted(options.folder.glob("*.inp")) if re.match(options.only, deck.name))
    tasks = (delayed(judge)(deck, options.executable) for deck in chosen)
    rows = [row for verdicts in Parallel(options.jobs)(tasks) for row in verdicts]
    counts = collections.Counter((output, verdict) for _, output, verdict, _ in rows)
    print("| Output | Read | Refused rightly | Refused wrongly | Misread |\n" + "| --- " * 5 + "|")
    for output in OUTPUTS:
        print(f"| {output} | {' | '.join(str(counts[output, verdict]) for verdict in VERDICTS)} |")
    for output in OUTPUTS:
        print(output, dict(collections.Counter(row[3] for row in rows if row[1:3] == (output, "refused rightly"))))
    for row in rows:
        if row[2] in VERDICTS[1 if options.list else 2 :]:
            print(*row, sep=": ")
    sys.exit(any(row[2] == "misread" for row in rows))


if __name__ == "__main__":
    main()
