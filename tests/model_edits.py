"""Ways to edit a model. Each model gives S = K · x, with K = 2 before the edit.

A case is the problem's `[response]`, its files, and an edit. In a file, @ stands for the test's folder, and ¤ for the
number that the edit changes from 2 to 3. A name that starts with $ is an environment variable.
"""

from dataclasses import dataclass, field

PATTERN = "output = { pattern = 'S=(\\S+)' }"
PYTHON = 'python = "model.py:f"'
SHELL = f'command = "sh run.sh {{{{x}}}}"\n{PATTERN}'
FUNCTION = "function"
"""The model is `f` of model.py, imported and given straight to `pf.Problem`."""
CALCULIX = 'calculix = "bar.inp"\noutput = { displacement = 2, component = "x" }'
NODES = "*NODE, NSET=NALL\n1, 0, 0, 0\n2, 1000, 0, 0\n*ELEMENT, TYPE=T3D2, ELSET=BAR\n1, 1, 2\n"
STEEL = "*MATERIAL, NAME=M\n*ELASTIC\n1000, 0\n*SOLID SECTION, ELSET=BAR, MATERIAL=M\n1\n*BOUNDARY\n1, 1, 3\n2, 2, 3\n"
STEP = "*STEP\n*STATIC\n*CLOAD\n2, 1, {{2 * x}}\n*END STEP\n"
BAR = NODES + STEEL + STEP
TIMES = 'awk "BEGIN { printf \\"S=%%.12e\\", %s * $1 }"\n'


@dataclass(frozen=True)
class Edit:
    response: str
    files: dict[str, str]
    after: dict[str, str] = field(default_factory=dict)
    """Files to write, and "response", besides turning each ¤ from 2 to 3."""


def model(body, head="", **files):
    return {"model.py": f"{head}\n\ndef f(x):\n    {body}\n"} | {
        name.replace("_", "."): text for name, text in files.items()
    }


def command(line, *more):
    return "\n".join([f"command = '{line}'", *more, *([] if any("output" in key for key in more) else [PATTERN])])


IN_PYTHON = {
    "a literal": model("return ¤ * x"),
    "a global": model("return K * x", "K = ¤"),
    "a default": model("return g(x)", "def g(x, k=¤):\n    return k * x"),
    "a class attribute": model("return Steel().k * x", "class Steel:\n    k = ¤"),
    "a table of functions": model("return LAWS['a'](x)", "LAWS = {'a': lambda x: ¤ * x}"),
    "a registry": model("return LAWS[0](x)", "LAWS = []\n@LAWS.append\ndef law(x):\n    return ¤ * x"),
    "a global set by a call": model("return K * x", "def set_up():\n    global K\n    K = ¤\nset_up()"),
    "globals()": model("return globals()['K' + str(1)] * x", "K1 = ¤"),
    "eval": model("return eval('K * x')", "K = ¤"),
    "np.frompyfunc": model("return g(x)", "import numpy as np\ng = np.frompyfunc(lambda x: ¤ * x, 1, 1)"),
    "np.vectorize": model("return g(x)", "import numpy as np\ng = np.vectorize(lambda x: ¤ * x)"),
    "a helper": model("return helper.K * x", "import helper", helper_py="K = ¤"),
    "a helper's helper": model(
        "return helper.g(x)", "import helper", helper_py="from deep import g", deep_py="g = lambda x: ¤ * x"
    ),
    "a package": model("return K * x", "from pack.inner import K") | {"pack/__init__.py": "", "pack/inner.py": "K = ¤"},
    "a helper imported in the function": model("import helper; return helper.K * x", helper_py="K = ¤"),
    "a helper by sys.path": model("return far.K * x", "import sys\nsys.path.insert(0, '@/lib')\nimport far")
    | {"lib/far.py": "K = ¤"},
    "a helper by sys.path in the function": model("import sys; sys.path.append('@/lib'); import far; return far.K * x")
    | {"lib/far.py": "K = ¤"},
    "a helper by importlib": model(
        "return importlib.import_module('law' + str(1)).K * x", "import importlib", law1_py="K = ¤"
    ),
    "a helper by runpy": model("return runpy.run_path('@/law.cfg')['K'] * x", "import runpy", law_cfg="K = ¤"),
    "a file read on import": model("return K * x", "K = float(open('@/k.txt').read())", k_txt="¤"),
    "a file read in the call": model("return float(open('k.txt').read()) * x", k_txt="¤"),
    "a file read by NumPy": model("return np.loadtxt('@/k.txt') * x", "import numpy as np", k_txt="¤"),
    "a file read once and cached": model(
        "return k() * x",
        "import functools\n@functools.cache\ndef k():\n    return float(open('k.txt').read())",
        k_txt="¤",
    ),
    "a file opened for update": model("return float(open('@/k.txt', 'r+').read()) * x", k_txt="¤"),
    "a file linked into a scratch folder": model(
        "os.symlink('@/k.txt', (d := tempfile.mkdtemp(dir='@/')) + '/k'); "
        "return float(subprocess.check_output('cat *', shell=True, cwd=d)) * x",
        "import os, subprocess, tempfile",
        k_txt="¤",
    ),
    "a copy of the environment": model("return float(dict(os.environ)['K_STEEL']) * x", "import os")
    | {"$K_STEEL": "¤"},
    "a temperature in the environment": model("return float(os.environ['TEMP']) * x", "import os") | {"$TEMP": "¤"},
    "an environment variable": model("return float(os.environ['K_STEEL']) * x", "import os") | {"$K_STEEL": "¤"},
    "a variable with a computed name": model("return float(os.getenv('K_' + 'a'.upper())) * x", "import os")
    | {"$K_A": "¤"},
    "a script that it starts": model(
        "return float(subprocess.check_output(['sh', 'k.sh'])) * x", "import subprocess", k_sh="echo ¤"
    ),
}
APPEARING = {
    "a file that appears": (
        model("try: return float(open('k.txt').read()) * x\n    except OSError: return 2 * x"),
        {"k.txt": "3"},
    ),
    "a further file in a pattern": (
        model("return len(glob.glob('*.load')) * x", "import glob", a_load="", b_load=""),
        {"c.load": ""},
    ),
}
READER = "def read(folder):\n    return %s * float((folder / 'stdout.log').read_text())"
CHANGES = {
    **{
        f"{kind}: {name}": Edit(response, files)
        for kind, response in (("file", PYTHON), ("function", FUNCTION))
        for name, files in IN_PYTHON.items()
    },
    **{
        f"{kind}: {name}": Edit(response, *case)
        for kind, response in (("file", PYTHON), ("function", FUNCTION))
        for name, case in APPEARING.items()
    },
    "file: another function": Edit(
        PYTHON, model("return 2 * x", "def g(x):\n    return 3 * x"), {"response": 'python = "model.py:g"'}
    ),
    "file: a listed file": Edit(
        PYTHON + '\nfiles = ["k.txt"]', model("return float(os.popen('cat k.*').read()) * x", "import os", k_txt="¤")
    ),
    "file: a file read in a thread": Edit(
        PYTHON,
        model(
            "return float(ThreadPoolExecutor().submit(Path('k.txt').read_text).result()) * x",
            "from pathlib import Path\nfrom concurrent.futures import ThreadPoolExecutor",
            k_txt="¤",
        ),
    ),
    "expression: a number": Edit('expression = "¤ * x"', {}),
    "expression: a constant": Edit('expression = "k * x"', {"variables": "k = ¤"}),
    "expression: a sign": Edit('expression = "2.5 * x - x / 2"', {}, {"response": 'expression = "2.5 * x + x / 2"'}),
    "command: an argument": Edit(command("echo S={{¤ * x}}"), {}),
    "command: a template": Edit(command("cat deck", 'templates = ["deck"]'), {"deck": "S={{¤ * x}}"}),
    "command: a script": Edit(SHELL, {"run.sh": TIMES % "¤"}),
    "command: a here-document": Edit(SHELL, {"run.sh": "k=$(tr -d '# ' <<END\n# ¤\nEND\n)\n" + TIMES % "$k"}),
    "command: a listed file": Edit(SHELL + '\nfiles = ["k"]', {"run.sh": TIMES % "$(cat k)", "k": "¤"}),
    "command: a listed folder": Edit(
        SHELL + '\nfiles = ["mesh"]', {"run.sh": TIMES % "$(cat mesh/a/k)", "mesh/a/k": "¤"}
    ),
    "command: a linked folder": Edit(
        SHELL + '\nfiles = ["mesh"]', {"run.sh": TIMES % "$(cat mesh/a/k)", "far/k": "¤", "mesh/a": "-> ../far"}
    ),
    "command: an awk script at an absolute path": Edit(
        command("awk -v x={{x}} -f @/law.awk"), {"law.awk": 'BEGIN { printf "S=%.12e", ¤ * x }'}
    ),
    "command: data at an absolute path": Edit(
        command("sh run.sh {{x}} @/k.dat"), {"run.sh": TIMES % "$(cat $2)", "k.dat": "¤"}
    ),
    "command: data in an option": Edit(
        command("sh run.sh {{x}} --data=@/k.dat"), {"run.sh": TIMES % "$(cat ${2#*=})", "k.dat": "¤"}
    ),
    "command: data that a script names": Edit(SHELL, {"run.sh": TIMES % "$(cat @/k.dat)", "k.dat": "¤"}),
    "command: data that a template names": Edit(
        SHELL + '\ntemplates = ["deck"]', {"run.sh": TIMES % "$(cat $(cat deck))", "deck": "@/k.dat", "k.dat": "¤"}
    ),
    "command: data beside a far script": Edit(
        command("sh @/far/run.sh {{x}}"), {"far/run.sh": TIMES % "$(cat $(dirname $0)/k.dat)", "far/k.dat": "¤"}
    ),
    "command: a sourced script": Edit(SHELL, {"run.sh": ". @/settings.sh\n" + TIMES % "$K", "settings.sh": "K=¤"}),
    "command: a program on the path": Edit(command("mysolver {{x}}"), {"bin/mysolver": "#!/bin/sh\n" + TIMES % "¤"}),
    "command: a program that a script starts": Edit(
        SHELL, {"run.sh": "mysolver $1", "bin/mysolver": "#!/bin/sh\n" + TIMES % "¤"}
    ),
    "command: a file in a folder that a variable holds": Edit(
        SHELL, {"run.sh": "DATA=@/data\n" + TIMES % "$(cat $DATA/k.txt)", "data/k.txt": "¤"}
    ),
    "command: an environment variable": Edit(SHELL, {"run.sh": TIMES % "$K_STEEL", "$K_STEEL": "¤"}),
    "command: a Python script's helper": Edit(
        command("python3 -SB run.py {{x}}"),
        {"run.py": "import sys, helper\nprint(f'S={helper.K * float(sys.argv[1])}')", "helper.py": "K = ¤"},
    ),
    "command: a Python script's far helper": Edit(
        command("python3 -SB run.py {{x}}"),
        {
            "run.py": "import sys\nsys.path.append('@/lib')\nimport far\nprint(f'S={far.K * float(sys.argv[1])}')",
            "lib/far.py": "K = ¤",
        },
    ),
    "command: the pattern": Edit(command("echo A2={{2 * x}} A3={{3 * x}}", "output = { pattern = 'A¤=(\\S+)' }"), {}),
    "command: the JSON path": Edit(command("echo [0,0,{{2*x}},{{3*x}}]", 'output = { json = "[¤]" }'), {}),
    "command: a reader": Edit(command("echo {{x}}", 'output = { python = "r.py:read" }'), {"r.py": READER % "¤"}),
    "command: a reader's data": Edit(
        command("echo {{x}}", 'output = { python = "r.py:read" }'),
        {"r.py": READER % "float(open('@/k.txt').read())", "k.txt": "¤"},
    ),
    "command: a reader's late import": Edit(
        command("echo {{x}}", 'output = { python = "r.py:read" }'),
        {"r.py": READER % "__import__('late').K", "late.py": "K = ¤"},
    ),
    "calculix: a marker": Edit(CALCULIX, {"bar.inp": BAR.replace("2 * x", "¤ * x")}),
    "calculix: a node": Edit(CALCULIX, {"bar.inp": BAR.replace("2, 1000", "2, ¤000").replace("2 * x", "x")}),
    "calculix: an include": Edit(
        CALCULIX,
        {
            "bar.inp": "*INCLUDE, INPUT=mesh.inp\n" + STEEL + STEP.replace("2 * x", "x"),
            "mesh.inp": NODES.replace("2, 1000", "2, ¤000"),
        },
    ),
    "calculix: an include of an include": Edit(
        CALCULIX,
        {
            "bar.inp": NODES + STEEL + "*INCLUDE, INPUT=a.inp",
            "a.inp": "*INCLUDE, INPUT=@/b.inp",
            "b.inp": STEP.replace("2 * x", "¤ * x"),
        },
    ),
    "calculix: a comment that becomes a card": Edit(
        CALCULIX,
        {"bar.inp": BAR.replace("*END", "**2, 1, {{x}}\n*END")},
        {"bar.inp": BAR.replace("*END", "2, 1, {{x}}\n*END")},
    ),
    "calculix: a further step": Edit(CALCULIX, {"bar.inp": BAR}, {"bar.inp": BAR + STEP.replace("2 * x", "3 * x")}),
    "calculix: the step that is read": Edit(
        CALCULIX.replace(" }", ", step = ¤ }"), {"bar.inp": BAR + STEP + STEP.replace("2 * x", "3 * x")}
    ),
    "calculix: a wrapper": Edit(
        CALCULIX + '\nexecutable = "run.sh"',
        {"bar.inp": BAR.replace("2 * x", "x"), "run.sh": "#!/bin/sh\nsed -i 's/^2, 1000/2, ¤000/' job.inp\nccx \"$@\""},
    ),
}
# The manual names each of these, and pfail check catches it.
NOT_FOLLOWED = {
    "whether a file exists": Edit(
        PYTHON, model("return (3 if os.path.exists('stiff') else 2) * x", "import os"), {"stiff": ""}
    ),
    "a file that a started program finds by itself": Edit(
        PYTHON, model("return float(os.popen('cat k.*').read()) * x", "import os", k_txt="¤")
    ),
    "a path that a script puts together": Edit(SHELL, {"run.sh": "d=@/k\n" + TIMES % "$(cat $d.dat)", "k.dat": "¤"}),
    "a file read in a thread of a function": Edit(FUNCTION, CHANGES["file: a file read in a thread"].files),
}
UNSEEN = Edit(
    PYTHON,
    model("return lib.k() * x", "import sys\nsys.path.append('@/site-packages')\nimport lib")
    | {"site-packages/lib.py": "k = lambda: ¤"},
)

BOTH = "import math\n\nK = 2\nFY = 5\n\n\ndef f(x):\n    y = K * x\n    return y\n\n\ndef capacity():\n    return FY\n"
TIMED = "import time\nSTART = %s\n\ndef g(x):\n    print(%s - START)\n    return 2 * x\n"
HARMLESS_IN_PYTHON = {
    "nothing": ({"model.py": BOTH}, {}),
    "a comment": (
        {"model.py": BOTH},
        {"model.py": "# Checked\n" + BOTH.replace("    return y", "\n    # in mm\n    return y")},
    ),
    "docstrings": (
        {"model.py": BOTH},
        {"model.py": '"""A bar."""\n' + BOTH.replace("(x):", '(x):\n    """Its stretch."""')},
    ),
    "layout": ({"model.py": BOTH}, {"model.py": BOTH.replace("K * x", "(\n        K*x\n    )").replace("\n", "\r\n")}),
    "type hints": ({"model.py": BOTH}, {"model.py": BOTH.replace("f(x)", "f(x: float) -> float")}),
    "the capacity in the same file": (
        {"model.py": BOTH},
        {"model.py": BOTH.replace("return FY", "return math.sqrt(FY)")},
    ),
    "the capacity's constant": ({"model.py": BOTH}, {"model.py": BOTH.replace("FY = 5", "FY = 6")}),
    "a new function": ({"model.py": BOTH}, {"model.py": BOTH + "\nimport json\ndef plot():\n    json.dumps(1)\n"}),
    "a main block": ({"model.py": BOTH}, {"model.py": BOTH + "\nif __name__ == '__main__':\n    print(f(1))\n"}),
    "a helper's comment": (
        model("return helper.K * x", "import helper", helper_py="K = 2"),
        {"helper.py": '"""Steel."""\nK = 2  # MPa'},
    ),
    "a late helper's comment": (
        model("import helper; return helper.K * x", helper_py="K = 2"),
        {"helper.py": "# MPa\nK = 2"},
    ),
    "a helper that holds the time": (
        model("return helper.g(x)", "import helper", helper_py=TIMED % (("time.time()",) * 2)),
        {},
    ),
    "a helper that holds a timer": (
        model("return helper.g(x)", "import helper", helper_py=TIMED % (("time.perf_counter()",) * 2)),
        {},
    ),
    "data saved again": (model("return float(open('k.txt').read()) * x", k_txt="2"), {"k.txt": "2"}),
    "a file that it does not read": (model("return 2 * x", notes_txt="a"), {"notes.txt": "b", "other.py": "K = 1"}),
    "its own log": (model("print(x, file=open('log.txt', 'a')); return 2 * x"), {"log.txt": ""}),
    "an unused class and a computed constant": (
        {"model.py": BOTH},
        {"model.py": BOTH + "\nclass Plot:\n    def show(self):\n        pass\nAREA = 3 * math.sqrt(2)\n"},
    ),
    "its own numbered folders": (
        model("os.mkdir(f'@/runs/{len(os.listdir(RUNS))}'); return 2 * x", "import os\nRUNS = '@/runs'")
        | {"runs/a": ""},
        {},
    ),
    "its own counter": (
        model(
            "p = Path('n'); p.write_text(str(int(p.read_text()) + 1)); return 2 * x", "from pathlib import Path", n="0"
        ),
        {"n": "0"},
    ),
    "the output of a program that it starts": (
        model("os.system(f'echo {2 * x} > job.out'); return float(open('job.out').read())", "import os"),
        {"job.out": "1"},
    ),
    "a variable that is only passed on": (
        model("subprocess.run(['true'], env=dict(os.environ)); return 2 * x", "import os, subprocess") | {"$JOB": "1"},
        {"$JOB": "2"},
    ),
}
HARMLESS = {
    **{
        f"{kind}: {name}": Edit(response, *case)
        for kind, response in (("file", PYTHON), ("function", FUNCTION))
        for name, case in HARMLESS_IN_PYTHON.items()
    },
    "file: the time-out": Edit(PYTHON, {"model.py": BOTH}, {"response": PYTHON + "\ntimeout = 99"}),
    "file: an ignored file": Edit(
        PYTHON + '\nignore = ["token"]', model("open('token').read(); return 2 * x", token="a"), {"token": "b"}
    ),
    "expression: spacing": Edit('expression = "2*x"', {}, {"response": 'expression = " 2.0 × x"'}),
    "expression: an unused variable": Edit('expression = "2*x"', {}, {"variables": "k = 4"}),
    "command: a script's comment": Edit(SHELL, {"run.sh": TIMES % "2"}, {"run.sh": "# It's the bar\n\n" + TIMES % "2"}),
    "command: a marker's spacing": Edit(
        command("cat deck", 'templates = ["deck"]'), {"deck": "S={{2*x}}"}, {"deck": "S={{ 2 * x }}"}
    ),
    "command: the order of its files": Edit(
        SHELL + '\nfiles = ["a", "b"]',
        {"run.sh": TIMES % "2", "a": "", "b": ""},
        {"response": SHELL + '\nfiles = ["b", "a"]'},
    ),
    "command: litter in a listed folder": Edit(
        SHELL + '\nfiles = ["m"]', {"run.sh": TIMES % "2", "m/a": ""}, {"m/.DS_Store": "x"}
    ),
    "command: a log that it is given": Edit(
        command("sh run.sh {{x}} @/calls.txt"),
        {"run.sh": "echo $1 >> $2\n" + TIMES % "2", "calls.txt": "old\n"},
        {"calls.txt": "new\n"},
    ),
    "command: a counter": Edit(
        SHELL, {"run.sh": "n=$(cat @/n); echo $((n + 1)) > @/n\n" + TIMES % "2", "n": "0"}, {"n": "0"}
    ),
    "command: a reader's comment": Edit(
        command("echo {{x}}", 'output = { python = "r.py:read" }'),
        {"r.py": READER % "2"},
        {"r.py": "# mm\n" + READER % "2"},
    ),
    "command: retries and bounds": Edit(
        command("echo S={{2 * x}}"), {}, {"response": command("echo S={{2 * x}}", "retries = 3", "bounds = [0, 99]")}
    ),
    "calculix: comments and a heading": Edit(
        CALCULIX, {"bar.inp": BAR}, {"bar.inp": "** new\n*HEADING\nA bar\n" + BAR.replace("*STEP", "**\n\n*STEP", 1)}
    ),
    "calculix: case, blanks and line ends": Edit(
        CALCULIX, {"bar.inp": BAR}, {"bar.inp": BAR.lower().replace(", ", " ,\t").replace("\n", "\r\n")}
    ),
    "calculix: its own output requests": Edit(
        CALCULIX, {"bar.inp": BAR}, {"bar.inp": BAR.replace("*END", "*EL FILE\nS\n*NODE PRINT, NSET=NALL\nRF\n*END")}
    ),
    "calculix: the mesh moved to an include": Edit(
        CALCULIX, {"bar.inp": BAR}, {"bar.inp": "*INCLUDE, INPUT=m.inp\n" + STEEL + STEP, "m.inp": NODES}
    ),
    "calculix: a buckling step at the end": Edit(
        CALCULIX, {"bar.inp": BAR}, {"bar.inp": BAR + "*STEP\n*BUCKLE\n1\n*END STEP"}
    ),
    "calculix: the deck renamed": Edit(
        CALCULIX, {"bar.inp": BAR}, {"rod.inp": BAR, "response": CALCULIX.replace("bar.inp", "rod.inp")}
    ),
}
