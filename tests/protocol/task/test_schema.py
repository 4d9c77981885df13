import pytest

from gossip_learning.protocol.errors import InputError
from gossip_learning.protocol.task.compiled import CompiledTask
from gossip_learning.protocol.task.schema import Task
from support.tasks import make_task


def test_a_task_survives_its_file_whatever_its_names():
    task = make_task(name='a "b"\n[c]', features=[{"name": "größe = 1", "kind": "text"}])
    assert Task.from_toml(task.to_toml()) == task


def test_a_feature_without_a_kind_is_a_number():
    assert make_task(features=[{"name": "a"}]).features[0].kind == "number"


def test_the_fingerprint_follows_meaning_and_not_spelling_or_pace():
    def fingerprint(**changes):
        return make_task(**changes).fingerprint()

    assert fingerprint() == fingerprint(period=5, datagrams_per_cycle=3, ignored=["id"])
    assert fingerprint(label={"classes": [0, 1]}) == fingerprint(label={"classes": ["0", "+1.0"]})
    pegasos = {"name": "pegasos"}
    assert fingerprint(learner=pegasos) == fingerprint(learner=pegasos | {"lambda": 1e-4})
    assert fingerprint() == fingerprint(learner={"mask": 1})
    others = [{}, {"name": "x"}, {"learner": pegasos}, {"learner": pegasos | {"lambda": 1}}]
    others += [{"learner": {"mask": 0}}, {"learner": {"mask": 2}}]
    assert len({fingerprint(**changes) for changes in others}) == len(others)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "upgrade"),
        ({"perod": 1}, "perod: unknown key"),
        ({"period": 0}, "period"),
        ({"period": True}, "period cannot be true or false"),
        ({"learner": {"name": "pegasos", "lambda": True}}, "learner: lambda cannot be true or"),
        ({"features": [{"name": "a", "range": [False, 1]}]}, "range cannot be true or false"),
        ({"features": [{"name": "a", "kind": "text", "buckets": True}]}, "buckets cannot be true"),
        ({"features": []}, "features"),
        ({"features": [{"name": "a"}, {"name": "a"}]}, "'a' is listed twice"),
        ({"features": [{"name": "a", "kind": "colour"}]}, r"features\[0\].*kind"),
        ({"features": [{"name": "a", "range": [2, 1]}]}, r"\[low, high\]"),
        ({"features": [{"name": "a", "kind": "vector", "size": 1 << 40}]}, "the limit is"),
        ({"label": {"classes": [1, "1.0"]}}, "listed twice"),
        (
            {
                "label": {"classes": [*range(256)]},
                "learner": {"name": "pegasos"},
                "max_datagram": 512,
            },
            "max_datagram",
        ),
        ({"learner": {"mask": -1}}, "mask must be between 0 and"),
        ({"learner": {"name": "pegasos", "mask": 0}}, "pegasos has no setting 'mask'"),
        ({"learner": {"name": "pegasus"}}, "did you mean 'pegasos'"),
        ({"learner": {"lambda": 1}}, "auto has no setting 'lambda'"),
        ({"learner": {"name": "pegasos"}, "label": {"kind": "number"}}, "cannot predict a number"),
    ],
)
def test_a_bad_task_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        CompiledTask(make_task(**changes)).checked()
