"""A small, statically typed part of Python, translated to LLVM's text form.

It has floats, integers, flat arrays, functions, and dataclasses with methods; `if`, `while`, `for`
over a range or a constant tuple; and `a[k:]` for an array from its k-th entry on. It differs from
Python in these ways:

- `and`, `or` and `a if c else b` evaluate both sides, so that loops of them vectorise.
- Sums made with `+=` may be reordered.
- No index is checked, and an array that a function writes must not overlap its other arguments.
"""

import ast
import struct
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Table = Any
"""An array of addresses."""
Kernel = Callable[..., None]
"""The address of a function that returns nothing."""
UNSET: Any = None
"""An array that is yet to be given."""

_SCALARS = {"float": "double", "int": "i64", "bool": "i1", "None": "void"}
_ENTRIES = {"Floats": "float", "Ints": "int", "Table": "Floats"}
_ARITHMETIC = {
    ast.Add: ("add", "fadd"),
    ast.Sub: ("sub", "fsub"),
    ast.Mult: ("mul", "fmul"),
    ast.Div: (None, "fdiv"),
    ast.Mod: ("srem", None),
    ast.LShift: ("shl", None),
    ast.RShift: ("lshr", None),
}
_COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}
_CASTS = {
    ("int", "float"): "sitofp",
    ("float", "int"): "fptosi",
    ("bool", "int"): "zext",
    ("bool", "float"): "uitofp",
}
_INTRINSICS = {"abs": "fabs", **{n: n for n in ("sqrt", "floor", "trunc", "rint", "fma")}}


class _Value(NamedTuple):
    kind: str
    text: str

    def __str__(self) -> str:
        return f"{_llvm(self.kind)} {self.text}"


def translate(sources: Iterable[str], entries: Iterable[str], names: Mapping[str, Any]) -> str:
    """The entries, such as `f` or `Class.method`, and all that they call.

    `names` gives the constants, and for an annotation the name of the class that stands for it.
    A function that is neither in the sources nor built in is taken from the C maths library.
    """
    module = _Module(names, list(entries))
    for source in sources:
        for node in ast.parse(source).body:
            if isinstance(node, ast.FunctionDef):
                module.functions[node.name] = node
            elif isinstance(node, ast.ClassDef):
                fields = [part for part in node.body if isinstance(part, ast.AnnAssign)]
                module.fields[node.name] = {
                    ast.unparse(part.target): module.kind(part.annotation) for part in fields
                }
                methods = [part for part in node.body if isinstance(part, ast.FunctionDef)]
                module.functions |= {f"{node.name}.{part.name}": part for part in methods}
    public = len(module.wanted)
    bodies = [_Function(module, name).text(k < public) for k, name in enumerate(module.wanted)]
    return "\n".join([*module.declared, *bodies])


def _llvm(kind: str) -> str:
    return _SCALARS.get(kind, "ptr")


def _constant(number: float) -> _Value:
    if isinstance(number, int):
        return _Value("bool" if isinstance(number, bool) else "int", str(int(number)))
    return _Value("float", f"0x{struct.pack('>d', number).hex()}")


class _Module:
    def __init__(self, names: Mapping[str, Any], wanted: list[str]) -> None:
        self.names, self.wanted = names, wanted
        self.functions: dict[str, ast.FunctionDef] = {}
        self.fields: dict[str, dict[str, str]] = {}
        self.declared: dict[str, None] = {}

    def kind(self, annotation: Any) -> str:
        name = ast.unparse(annotation)
        return alias if isinstance(alias := self.names.get(name), str) else name

    def parameters(self, name: str) -> dict[str, str]:
        owner, arguments = name.partition(".")[0], self.functions[name].args.args
        return {a.arg: self.kind(a.annotation) if a.annotation else owner for a in arguments}


class _Function:
    def __init__(self, module: _Module, name: str) -> None:
        self.module, self.name, self.node = module, name, module.functions[name]
        self.returns = module.kind(self.node.returns)
        self.locals: dict[str, _Value] = {}
        self.lines: list[str] = []
        self.numbers = count()
        self.loops = False

    def text(self, public: bool) -> str:
        parameters = self.module.parameters(self.name)
        for name, kind in parameters.items():
            self.assign(ast.Name(name), _Value(kind, f"%{name}"))
        self.block(self.node.body)
        listed = ", ".join(
            f"{_llvm(kind)} {'noalias ' * (kind in _ENTRIES)}%{name}"
            for name, kind in parameters.items()
        )
        inlining = "noinline" if self.loops or "." in self.name else "alwaysinline"
        head = f"{'internal ' * (not public)}{_llvm(self.returns)} @gradnet.{self.name}({listed})"
        slots = [f"{slot.text} = alloca {_llvm(slot.kind)}" for slot in self.locals.values()]
        last = "ret void" if self.returns == "None" else "unreachable"
        return "\n".join([f"define {head} nounwind {inlining} {{", *slots, *self.lines, last, "}"])

    def emit(self, kind: str, instruction: str) -> _Value:
        name = f"%.{next(self.numbers)}"
        self.lines.append(instruction if kind == "None" else f"{name} = {instruction}")
        return _Value(kind, name)

    def block(self, statements: list[ast.stmt]) -> None:
        for node in statements:
            match node:
                case ast.Expr(ast.Constant()) | ast.Pass():
                    pass
                case ast.Expr(value):
                    self.value(value)
                case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                    for target, found in zip(targets, [*map(self.value, values)], strict=True):
                        self.assign(target, found)
                case ast.Assign([target], value):
                    self.assign(target, self.value(value))
                case ast.AugAssign(target, op, value):
                    change = self.value(value)
                    self.assign(target, self.arithmetic(op, self.value(target), change, "reassoc"))
                case ast.Return(value):
                    result = self.cast(self.value(value), self.returns) if value else "void"
                    self.lines += [f"ret {result}", f"after.{next(self.numbers)}:"]
                case ast.If(test, body, otherwise):
                    self.branch(test, body, otherwise, repeat=False)
                case ast.While(test, body):
                    self.branch(test, body, [], repeat=True)
                case ast.For(target, ast.Name(name), body):
                    for number in self.module.names[name]:
                        self.assign(target, _constant(number))
                        self.block(body)
                case ast.For(target, ast.Call(ast.Name("range"), limits), body):
                    first, last = [ast.Constant(0), *limits][-2:]
                    self.assign(target, self.value(first))
                    step = ast.AugAssign(target, ast.Add(), ast.Constant(1))  # type: ignore[arg-type]
                    self.branch(ast.Compare(target, [ast.Lt()], [last]), [*body, step], [], True)
                case _:
                    raise SyntaxError(f"cannot translate {ast.unparse(node)}")

    def branch(self, test: ast.expr, body: list[Any], otherwise: list[Any], repeat: bool) -> None:
        self.loops |= repeat
        k = next(self.numbers)
        self.lines += [f"br label %test.{k}", f"test.{k}:"]
        condition = self.cast(self.value(test), "bool")
        self.lines += [f"br {condition}, label %then.{k}, label %else.{k}", f"then.{k}:"]
        self.block(body)
        self.lines += [f"br label %{'test' if repeat else 'end'}.{k}", f"else.{k}:"]
        self.block(otherwise)
        self.lines += [f"br label %end.{k}", f"end.{k}:"]

    def assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name):
            self.locals.setdefault(target.id, _Value(value.kind, f"%{target.id}.slot"))
        place = self.place(target)
        self.lines.append(f"store {self.cast(value, place.kind)}, ptr {place.text}")

    def place(self, node: ast.expr) -> _Value:
        """An address, with the kind of what is there. Entries and fields all take eight bytes."""
        match node:
            case ast.Name(name):
                return self.locals[name]
            case ast.Attribute(owner, name):
                base = self.value(owner)
                fields = self.module.fields[base.kind]
                kind, offset = fields[name], _constant(list(fields).index(name))
            case ast.Subscript(array, index):
                base, offset = self.value(array), self.value(index)
                kind = _ENTRIES[base.kind]
        return self.emit(kind, f"getelementptr inbounds i64, {base}, {offset}")

    def value(self, node: Any) -> _Value:
        match node:
            case ast.Constant(int(number) | float(number)):
                return _constant(number)
            case ast.Name(name) if name not in self.locals:
                return _constant(self.module.names[name])
            case ast.Subscript(array, ast.Slice(first, None, None)):
                base, offset = self.value(array), self.value(first)
                return self.emit(base.kind, f"getelementptr i64, {base}, {offset}")
            case ast.Name() | ast.Attribute() | ast.Subscript():
                place = self.place(node)
                return self.emit(place.kind, f"load {_llvm(place.kind)}, ptr {place.text}")
            case ast.BinOp(left, op, right):
                return self.arithmetic(op, self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.arithmetic(ast.Mult(), _constant(-1), self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.emit("bool", f"xor {self.cast(self.value(operand), 'bool')}, true")
            case ast.Compare(left, [op], [right]):
                return self.compare(op, self.value(left), self.value(right))
            case ast.BoolOp(op, operands):
                result, *others = (self.cast(self.value(each), "bool") for each in operands)
                for other in others:
                    word = "and" if isinstance(op, ast.And) else "or"
                    result = self.emit("bool", f"{word} {result}, {other.text}")
                return result
            case ast.IfExp(test, yes, no):
                return self.select(self.value(test), self.value(yes), self.value(no))
            case ast.Call(ast.Name(name), arguments) if name not in self.locals:
                return self.call(name, [*map(self.value, arguments)])
            case ast.Call(ast.Attribute(owner, name), arguments):
                values = [*map(self.value, [owner, *arguments])]
                if name not in self.module.fields[values[0].kind]:
                    return self.call(f"{values[0].kind}.{name}", values)
                return self.invoke("None", self.value(node.func).text, values[1:])
            case ast.Call(address, arguments):
                return self.invoke("None", self.value(address).text, map(self.value, arguments))
        raise SyntaxError(f"cannot translate {ast.unparse(node)}")

    def call(self, name: str, values: list[_Value]) -> _Value:
        module = self.module
        if name in ("int", "float"):
            return self.cast(values[0], name)
        if name in ("to_bits", "from_bits"):
            kind = "int" if name == "to_bits" else "float"
            return self.emit(kind, f"bitcast {values[0]} to {_llvm(kind)}")
        if name in ("min", "max"):  # as in Python, a NaN stays if it comes first
            beyond = self.compare(ast.Lt() if name == "min" else ast.Gt(), values[1], values[0])
            return self.select(beyond, values[1], values[0])
        if name in module.functions:
            if name not in module.wanted:
                module.wanted.append(name)
            pairs = zip(values, module.parameters(name).values(), strict=True)
            kind = module.kind(module.functions[name].returns)
            return self.invoke(kind, f"@gradnet.{name}", [self.cast(*pair) for pair in pairs])
        symbol = f"@llvm.{_INTRINSICS[name]}.f64" if name in _INTRINSICS else f"@{name}"
        module.declared[f"declare double {symbol}({', '.join(['double'] * len(values))})"] = None
        return self.invoke("float", symbol, [self.cast(value, "float") for value in values])

    def invoke(self, kind: str, function: str, values: Iterable[_Value]) -> _Value:
        return self.emit(kind, f"call {_llvm(kind)} {function}({', '.join(map(str, values))})")

    def arithmetic(self, op: ast.operator, a: _Value, b: _Value, flags: str = "") -> _Value:
        whole, real = _ARITHMETIC[type(op)]
        if whole and "float" not in (a.kind, b.kind):
            return self.emit("int", f"{whole} {self.cast(a, 'int')}, {self.cast(b, 'int').text}")
        a, b = self.cast(a, "float"), self.cast(b, "float")
        return self.emit("float", f"{real} contract {flags} {a}, {b.text}")

    def compare(self, op: ast.cmpop, a: _Value, b: _Value) -> _Value:
        (whole, real), (a, b) = _COMPARISONS[type(op)], self.alike(a, b)
        test = f"fcmp {real}" if a.kind == "float" else f"icmp {whole}"
        return self.emit("bool", f"{test} {a}, {b.text}")

    def select(self, test: _Value, yes: _Value, no: _Value) -> _Value:
        yes, no = self.alike(yes, no)
        return self.emit(yes.kind, f"select {self.cast(test, 'bool')}, {yes}, {no}")

    def alike(self, a: _Value, b: _Value) -> tuple[_Value, _Value]:
        return (a, b) if a.kind == b.kind else (self.cast(a, "float"), self.cast(b, "float"))

    def cast(self, value: _Value, kind: str) -> _Value:
        if value.kind == kind or kind not in _SCALARS:
            return value
        if kind == "bool":
            return self.compare(ast.NotEq(), value, _constant(0))
        return self.emit(kind, f"{_CASTS[value.kind, kind]} {value} to {_llvm(kind)}")
