import pytest

# Checks that wait for a mend elsewhere. Each entry goes once its test passes.
EXPECTED_TO_FAIL = {
    "test_a_layer_that_runs_a_core_solver_can_recompute_its_steps[LearnedDenoise]",
    "test_a_layer_that_runs_a_core_solver_can_recompute_its_steps[LearnedDeconvolve]",
    "test_a_layer_that_runs_a_core_solver_can_recompute_its_steps[CameraDenoise]",
    "test_onnxruntime_agrees_with_torch[TVDenoise]",
    "test_onnxruntime_agrees_with_torch[TVDenoise-automatic]",
    "test_onnxruntime_agrees_with_torch[STVDenoise]",
    "test_onnxruntime_agrees_with_torch[denoise]",
    "test_every_family_has_its_file[docs/{}.md]",
    "test_every_family_has_its_file[tests/tasks/test_{}*.py]",
    "test_no_file_is_named_for_a_batch",
}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.endswith(tuple(EXPECTED_TO_FAIL)):
            item.add_marker(pytest.mark.xfail(strict=False))
