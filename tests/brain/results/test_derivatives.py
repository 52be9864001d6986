from mscapps.brain.read.study import RunFiles
from mscapps.brain.results.derivatives import name_of, run_names


def test_runs_and_subjects_never_share_a_file_name():
    entities = [{"task": "a"}, {"task": "a"}, {"task": "a"}, {"task": "a"}]
    runs = [RunFiles("", own, None, 0.0, None) for own in entities]
    names = list(map(name_of, run_names(runs, ["1", "1", "x-y", "Xy"])))
    assert names == ["sub-1_task-a_run-1", "sub-1_task-a_run-2", "sub-xyn1_task-a", "sub-Xyn2_task-a"]
