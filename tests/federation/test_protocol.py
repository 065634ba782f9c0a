"""What a federation sends does not change under one number, and its words hold no secrets."""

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
