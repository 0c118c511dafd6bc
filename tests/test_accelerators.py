"""Every engine lowers for GPUs and TPUs, and agrees with itself in float32. Nothing is timed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

from benchmarks.accelerators import check, compilers, cost, device
from benchmarks.accelerators.cases import CASES, DETERMINISTIC, QUICK, SLOW, Y, discrepancy
from jaxcp._devices import per_device

ANYWHERE = [jax.export.DisabledSafetyCheck.platform()]


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW])
def test_an_accelerators_program_in_float32_agrees_with_the_cpus_in_float64(name):
    export = jax.export.export(jax.jit(CASES[name]), platforms=["tpu"], disabled_checks=ANYWHERE)
    exported = export(Y.astype(np.float32))
    assert check.misplaced(exported.mlir_module()) == []
    single = jax.device_get(exported.call(Y.astype(np.float32)))
    if name in DETERMINISTIC:
        assert all(leaf.dtype in (np.float32, bool) for leaf in jax.tree.leaves(single))
    with jax.enable_x64(True):
        assert discrepancy(name, single, jax.device_get(jax.jit(CASES[name])(Y))) <= 1


def test_no_constant_is_beyond_the_range_of_a_tpus_float64(x64):
    def found(function):
        lowered = jax.jit(function).trace(Y).lower(lowering_platforms=("tpu",))
        return check.beyond_float32(lowered.as_text())

    assert found(lambda y: y.clip(1e30, 1e300) + np.array([[0], [-1e40]])) == [1e40, 1e300]
    for name in ("exact, counted", "multipartition", "likelihood", "monteiro"):
        assert found(CASES[name]) == [], name


def test_only_a_tpus_float64_functions_are_fenced():
    def chained(y):
        return jax.lax.scan(lambda x, _: (gammaln(x + 3), jnp.exp(x) * 2), y, length=2)[1].sum()

    def lowered(platform, function):
        export = jax.export.export(
            jax.jit(function), platforms=[platform], disabled_checks=ANYWHERE
        )
        return export(Y[:3])

    def fences(platform):
        program = lowered(platform, per_device(chained)).mlir_module()
        return program.count("stablehlo.optimization_barrier")

    assert fences("tpu") == 0
    with jax.enable_x64(True):
        assert [fences(platform) for platform in ("tpu", "cuda", "cpu")] == [2, 0, 0]
        slope = lowered("tpu", jax.grad(per_device(chained))).call(Y[:3])
        np.testing.assert_allclose(slope, jax.grad(chained)(Y[:3]), rtol=1e-12)


def test_a_function_in_either_form_can_be_differentiated_if_it_returns_a_plain_number():
    summed = per_device(lambda y: ((y**2).sum(), len(y)))
    slope, size = jax.grad(summed, has_aux=True)(np.arange(3.0))
    assert slope.tolist() == [0, 2, 4] and size == 3


# In float64 the TPU's compiler takes minutes for all but the smallest case.
@pytest.mark.parametrize(("bits", "names"), [("32", QUICK), ("64", ("online",))])
@pytest.mark.parametrize("platform", compilers.DEVICES)
def test_the_real_compiler_accepts_a_quick_selection(platform, bits, names):
    if reason := compilers.why_unavailable(platform):
        pytest.skip(f"the compiler for the {compilers.DEVICES[platform]} cannot run: {reason}")
    arguments = ["-m", "benchmarks.accelerators.check", platform, bits, *names]
    done = compilers.run(platform, arguments, capture_output=True, text=True)
    assert done.stdout.count(": compiles") == len(names), done.stdout + done.stderr[-2000:]


def test_a_device_is_checked_against_the_cpu(monkeypatch, capsys):
    offsets = iter([0, 0, 0, 0.1])
    monkeypatch.setitem(CASES, "right", lambda y: y + 1)
    assert device.compare(jax.devices()[0], ["right"], with_large=False)
    monkeypatch.setattr(device, "_run_on", lambda device, function, y: (y + next(offsets), 1.0))
    assert not device.compare(jax.devices()[0], ["right"], with_large=False)
    assert "float64: DIFFERS" in capsys.readouterr().out


PROGRAM = """
%update (table: f64[100,10], row: s32[]) -> f64[100,10] {
  %table = f64[100,10]{1,0} parameter(0)
  %row = s32[] parameter(1)
  %old = f64[1,10]{1,0} dynamic-slice(%table, %row, %row), dynamic_slice_sizes={1,10}
  %new = f64[1,10]{1,0} exponential(%old)
  ROOT %updated = f64[100,10]{1,0} dynamic-update-slice(%table, %new, %row, %row)
}
%body (table: f64[100,10]) -> f64[100,10] {
  %table = f64[100,10]{1,0} parameter(0)
  %row = s32[] constant(0)
  ROOT %kernel = f64[100,10]{1,0} fusion(%table, %row), kind=kLoop, calls=%update
}
%test (table: f64[100,10]) -> pred[] {
  %yes = pred[] constant(true)
  ROOT %goes = pred[] copy(%yes)
}
ENTRY %main (table: f64[100,10]) -> f64[100,10] {
  %table = f64[100,10]{1,0} parameter(0)
  %a = f64[100,10] while(%table), condition=%test, body=%body, x={"known_trip_count":{"n":"7"}}
  ROOT %b = f64[100,10] while(%a), condition=%test, body=%body, metadata={op_name="f/search/while"}
}
"""


def test_costs_count_every_trip_and_guess_none():
    # Ten kernels read an index and a row, and write a row. Four tests each copy a byte.
    assert cost.read(PROGRAM, {"search": 3}) == cost.Cost(10 + 4, 4, 10 * (4 + 80 + 80) + 4 * 2)
    with pytest.raises(ValueError, match="f/search/while"):
        cost.read(PROGRAM, {"another": 3})
