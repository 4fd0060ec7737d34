"""The script that compares the working tree with the releases."""

from benchmarks.releases import losses


def test_a_loss_is_a_solved_seed_that_fails_or_changes_its_value():
    before = [["SOLVED", 1.0], ["SOLVED", 1.0], ["SOLVED", 1.0], ["SOLVED", 1.0], ["MAX_STEPS", 0.0]]
    now = [["SOLVED", 1.001], ["SOLVED", 1.1], ["SOLVED", float("nan")], ["raised", None], ["raised", None]]
    changed = "another optimal value"
    assert list(losses(before, now, 1e-2)) == [(1, changed), (2, changed), (3, "raised")]
