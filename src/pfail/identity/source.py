"""Source code without what cannot change an answer: comments, layout, and definitions that nothing uses."""

import ast
import functools
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

# With one of these, code can reach a name that it does not spell.
_REFLECTION = {"globals", "locals", "vars", "eval", "exec", "modules", "__globals__", "_getframe", "inspect"}
_PLAIN_PACKAGES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "matplotlib", "pfail"}
_MAIN_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")
_PURE_CALL = re.compile(
    r"float|int|abs|round|math\.\w+|(np|numpy)\.(array|arange|linspace|zeros|ones|sqrt|exp|log|sin|cos|tan|radians)"
)
_HASH_COMMENTS = (".sh", ".bash", ".awk")


def parsed(source: bytes) -> ast.Module | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return None


@functools.lru_cache(256)
def essence(name: str, source: bytes, function: str | None = None) -> bytes:
    """The part of the file `name` that decides what it does; or, of a Python file, what its `function` returns."""
    if name.lower().endswith(_HASH_COMMENTS):
        return _without_comment_lines(source)
    tree = parsed(source) if name.endswith(".py") else None
    if tree is None:
        return source
    if b"__doc__" not in source:
        _drop_docstrings(tree)
    if function:
        tree.body = _needed_by(function, tree.body)
    try:
        return _spelt(tree).encode("utf-8", "backslashreplace")
    except RecursionError:
        return source


def local_sources(file: Path) -> dict[str, bytes]:
    """A Python file and the modules beside it that it imports, however indirectly, by relative path."""
    sources: dict[str, bytes] = {}
    root, queue = file.parent, [file]
    for path in queue:
        name = path.relative_to(root).as_posix()
        if name in sources:
            continue
        sources[name] = path.read_bytes()
        for module in imported(sources[name]):
            queue += module_files(root, module)
    return sources


def module_files(folder: Path, module: str) -> list[Path]:
    single = folder / f"{module}.py"
    return ([single] if single.is_file() else []) + sorted((folder / module).rglob("*.py"))


def imported(source: bytes) -> Iterator[str]:
    for node in ast.walk(parsed(source) or ast.Pass()):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _spelt(node: object) -> str:
    """Like `ast.dump`, but the same in every Python version, which each add empty fields."""
    if isinstance(node, list):
        return f"[{','.join(map(_spelt, node))}]"
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = (f"{key}={_spelt(value)}" for key, value in ast.iter_fields(node) if value not in (None, []))
    return f"{type(node).__name__}({','.join(fields)})"


def _drop_docstrings(tree: ast.Module) -> None:
    for node in ast.walk(tree):
        body = getattr(node, "body", None)
        if isinstance(body, list):
            body[:] = [
                line for line in body if not (isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant))
            ]
        if isinstance(node, ast.FunctionDef) and _is_only_defined(node):
            node.returns = None
            for argument in (*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs):
                argument.annotation = None


def _needed_by(function: str, statements: list[ast.stmt]) -> list[ast.stmt]:
    """The top-level statements that could have an effect, and the definitions that they or `function` refer to."""
    statements = [
        line
        for line in statements
        if not (isinstance(line, ast.If) and not line.orelse and ast.unparse(line.test) in _MAIN_GUARDS)
    ]
    defines = [_only_defines(line) for line in statements]
    wanted, kept = {function}, set()
    while new := [i for i, names in enumerate(defines) if i not in kept and (names is None or names & wanted)]:
        kept.update(new)
        wanted.update(word for i in new for word in _words(statements[i]))
    return statements if wanted & _REFLECTION else [statements[i] for i in sorted(kept)]


def _only_defines(line: ast.stmt) -> set[str] | None:
    """The names that a statement binds, if that is all that it can do."""
    if isinstance(line, ast.FunctionDef) and _is_only_defined(line):
        return {line.name}
    if isinstance(line, ast.ClassDef) and not (line.bases or line.keywords or line.decorator_list):
        is_plain = all(isinstance(member, ast.Pass) or _only_defines(member) for member in line.body)
        return {line.name} if is_plain else None
    if isinstance(line, ast.Assign | ast.AnnAssign) and line.value and _is_inert(line.value):
        targets = line.targets if isinstance(line, ast.Assign) else [line.target]
        parts = [part for target in targets for part in getattr(target, "elts", [target])]
        return {part.id for part in parts} if all(isinstance(part, ast.Name) for part in parts) else None
    if isinstance(line, ast.Import | ast.ImportFrom):
        modules = [alias.name for alias in line.names] if isinstance(line, ast.Import) else [line.module or ""]
        names = {(alias.asname or alias.name).partition(".")[0] for alias in line.names}
        if all(module.partition(".")[0] in _PLAIN_PACKAGES for module in modules) and "*" not in names:
            return names
    return None


def _is_only_defined(function: ast.FunctionDef) -> bool:
    """Any other decorator might put the function in a registry."""
    defaults = [value for value in (*function.args.defaults, *function.args.kw_defaults) if value]
    marks = [ast.unparse(decorator).rpartition(".")[2] for decorator in function.decorator_list]
    return all(map(_is_inert, defaults)) and set(marks) <= {"vectorized"}


def _is_inert(expression: ast.expr) -> bool:
    active = ast.Call | ast.NamedExpr | ast.Yield | ast.YieldFrom | ast.Await | ast.Subscript | ast.comprehension
    return not any(isinstance(node, active) and not _is_pure_call(node) for node in ast.walk(expression))


def _is_pure_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and not node.keywords and bool(_PURE_CALL.fullmatch(ast.unparse(node.func)))


def _words(line: ast.stmt) -> Iterator[str]:
    for node in ast.walk(line):
        for key in ("id", "attr", "name"):
            word = getattr(node, key, None)
            if isinstance(word, str):
                yield word


def _without_comment_lines(script: bytes) -> bytes:
    """A line that starts with # is data inside a here-document or a quotation, so such scripts are kept whole."""
    lines = script.split(b"\n")
    kept = [line for line in lines if line.strip() and (line.startswith(b"#!") or not line.lstrip().startswith(b"#"))]
    spans_lines = any(line.count(b"'") % 2 or line.count(b'"') % 2 or line.endswith(b"\\") for line in kept)
    return script if spans_lines or b"<<" in script else b"\n".join(kept)
