import codecs
import io
import zipfile
from contextlib import suppress

import pytest
import torch
from helpers import Budget, Disc, generator, quick_solve, variant
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701
from torch.utils._pytree import tree_leaves  # noqa: PLC2701

import hjb_lightning as hjb
from hjb_lightning.formats import traced_sets

HUGE, X, FIRST = 10**8, {"step": 0}, {"step": 1}
FUZZING = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])


class Ceiling(TorchDispatchMode):
    """Fails once a tensor of over 100 MB has been made."""

    largest = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        made = [one for one in tree_leaves(result) if torch.is_tensor(one) and one.is_cpu]
        self.largest = max([self.largest, *(one.untyped_storage().nbytes() for one in made)])
        return result

    def __exit__(self, *details):
        super().__exit__(*details)
        assert self.largest < 1e8


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "own.hjb"
    quick_solve(variant(Disc(2) - hjb.Ball(2, 0.2), Budget()), iterations=2).save(path)
    return path


def use(path):
    with Ceiling():
        solution, x = hjb.load(path), torch.zeros(3, 2, dtype=torch.float64)
        return solution.control(x), solution.snapshot.domain.contains(x)


def call(name, *arguments, **options):
    return {"call": name, "with": list(arguments), "options": options}


def wide(*shape):
    return call("expand.default", {"step": 1}, list(shape))


ONE = {"constant": torch.ones(1)}


@pytest.mark.parametrize(
    "steps",
    [
        [call("arange.default", HUGE)],
        [call("arange.start_step", 0, 1, 1 / HUGE)],
        [ONE, wide(HUGE), call("clone.default", {"step": 2})],
        [ONE, wide(10**4, 1), wide(1, 10**4), call("add.Tensor", {"step": 2}, {"step": 3})],
        [ONE, wide(10**4, 1), wide(1, 10**4), call("mm.default", {"step": 2}, {"step": 3})],
        [ONE, wide(0, HUGE), call("sum.dim_IntList", {"step": 2}, [0])],
        [ONE, wide(10**6), call("cat.default", [{"step": 2}] * 100)],
        [ONE, wide(10**6), call("unbind.int", {"step": 2})],
        [ONE, wide(10**6), *[call("neg.default", {"step": 2})] * 100],
        [
            ONE,
            wide(1, 10**5),
            {"constant": torch.zeros(1000, dtype=torch.int64)},
            call("index.Tensor", {"step": 2}, [{"step": 3}]),
        ],
        [ONE, call("new_full.default", FIRST, [HUGE], 0.0)],
        [ONE, call("constant_pad_nd.default", FIRST, [0, HUGE])],
        [call("mul.left_t", [1], HUGE)],
    ],
)
def test_a_stored_set_cannot_claim_memory(whole, steps):
    content = torch.load(whole)
    program = [{"placeholder": []}, *steps, {"output": [X]}]
    content["solution"]["controls"]["arguments"]["program"] = program
    torch.save(content, "greedy.hjb")
    with pytest.raises(ValueError, match=r"too much memory|may not run"):
        use("greedy.hjb")


def test_a_set_of_many_faces_takes_its_rows_in_turns():
    normals = torch.randn(2, 500, generator=generator()).double()
    x = torch.randn(40_000, 2, generator=generator()).double()
    program = traced_sets.trace(lambda x: (x @ normals - 1).amax(-1), x[:64])
    with Ceiling():
        found = traced_sets.run(program, x)
    torch.testing.assert_close(found, (x @ normals - 1).amax(-1))


class Call:
    def __init__(self, function, *arguments):
        self.reduced = function, arguments

    def __reduce__(self):
        return self.reduced


def test_an_archive_cannot_claim_memory(whole):
    nested = [0]
    for _ in range(40):
        nested = [nested, nested]
    extras = nested, torch.ones(1).expand(HUGE), Call(bytearray, HUGE), Call(torch.Tensor, HUGE)
    for number, extra in enumerate((*extras, Call(codecs.encode, b"ab", "hex"))):
        torch.save(torch.load(whole) | {"extra": extra}, f"{number}.hjb")
        with pytest.raises(ValueError, match="was not loaded"):
            use(f"{number}.hjb")
    torch.save(torch.load(whole) | {"extra": b"a callback's state"}, "bytes.hjb")
    use("bytes.hjb")

    torch.save(torch.load(whole) | {"extra": torch.zeros(10**7)}, stored := io.BytesIO())
    with (
        zipfile.ZipFile(stored) as plain,
        zipfile.ZipFile("packed.hjb", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    with pytest.raises(ValueError, match="damaged"):
        use("packed.hjb")


def places(item):
    keys = item if isinstance(item, dict) else range(len(item)) if isinstance(item, list) else ()
    for key in keys:
        yield item, key
        yield from places(item[key])


ODD = None, -1, 0, HUGE, 1e300, "text", [], [HUGE] * 3, {}, torch.ones(0), torch.ones(3, 3)


@pytest.mark.parametrize("key", ["control_margin", "maximize", "stopping", "output", "step"])
@pytest.mark.parametrize("odd", [None, 0, torch.ones(3, 3)], ids=["none", "zero", "matrix"])
def test_a_field_that_only_a_query_reads_may_be_wrong(whole, key, odd):
    for place, (_, name) in enumerate(places(torch.load(whole))):
        if name == key:
            test_any_field_may_be_wrong.hypothesis.inner_test(whole, place, odd)


@FUZZING
@given(st.integers(0, 10**6), st.sampled_from(ODD))
def test_any_field_may_be_wrong(whole, place, odd):
    content = torch.load(whole)
    found = list(places(content))
    owner, key = found[place % len(found)]
    owner[key] = odd
    torch.save(content, "odd.hjb")
    with suppress(ValueError):
        assert use("odd.hjb")[0].shape == (3, 2)


@FUZZING
@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=4))
def test_any_byte_of_the_pickle_may_be_wrong(whole, place, noise):
    """With the checksums made right again."""
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile("odd.hjb", "w") as new:
        for name in old.namelist():
            content = bytearray(old.read(name))
            if name.endswith(".pkl"):
                start = place % len(content)
                content[start : start + len(noise)] = noise
            new.writestr(name, bytes(content))
    with suppress(ValueError):
        assert use("odd.hjb")[0].shape == (3, 2)
