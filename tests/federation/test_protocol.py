"""All that is sent is listed, and does not change under one number. conftest.py checks the names in all other tests."""

import json

import pytest
from sklearn.model_selection import LeaveOneOut

import torchdual as td
from tests import protocol
from tests.curious import federated
from tests.reference import classification
from torchdual.federation.frames import PROTOCOL


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    return protocol.rehearse(tmp_path_factory.mktemp("secret"))


def test_privacy_md_lists_all_that_is_sent(rehearsal):
    assert {"value", "gradient", "curvature"} < set(protocol.step_names())
    protocol.require_listed({*rehearsal[0], *(("step", name, ()) for name in protocol.step_names())})
    with pytest.raises(AssertionError, match='add `a new word` to the table "Words"'):
        protocol.require_listed({("word", "a new word", ())})


def test_privacy_md_lists_nothing_that_is_gone():
    source = "".join(path.read_text() for path in protocol.PACKAGE.rglob("*.py"))
    names = {name for name in protocol.listed() if not (protocol.PACKAGE / name).is_file()}
    bare = {name: name.removeprefix("rows:").removeprefix("private:") for name in names}
    gone = [name for name in names if f'"{name}"' not in source and f'"{bare[name]}"' not in source]
    assert not gone, f"Nothing sends {gone} any more: take that out of 'All that is sent' in docs/privacy.md"


def test_messages_do_not_change_under_one_number(rehearsal):
    record, now = json.loads(protocol.RECORD.read_text()), protocol.form(rehearsal[0])
    first = "Raise PROTOCOL in torchdual/federation/frames.py, and run" if PROTOCOL in protocol.RELEASED else "Run"
    changes = sorted({*now} ^ {*record["messages"]})
    assert (PROTOCOL, now) == (record["protocol"], record["messages"]), (
        f"The protocol has changed, in {changes}. {first} `python -m tests.protocol`, which renews its record"
    )


def test_no_word_holds_a_path_or_a_withheld_category(rehearsal):
    words = json.dumps(rehearsal[1]).lower()
    assert "paulo" in words
    assert not any(secret in words for secret in ("secret", "tiny"))


@pytest.mark.filterwarnings("ignore::torchdual.DataWarning")
def test_leaving_one_out_tells_no_sites_number_of_rows():
    X, y = classification(137)

    def is_told(least):
        def work(k, _):
            return td.DualRidgeCV([1], cv=LeaveOneOut()).fit(X[: 137 - 20 * k], y[: 137 - 20 * k])

        return any(word == {"cv": 137} for _, words in federated(work, least)[1].words for word in words)

    assert (is_told(1), is_told(3)) == (True, False)
