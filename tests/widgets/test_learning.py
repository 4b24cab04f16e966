"""The dock's part in fine-tuning. The training itself takes minutes, and has tests of its own."""

import shutil
import threading
from types import SimpleNamespace

from napari_neuroreg.methods.nets.checkpoint import SHIPPED
from napari_neuroreg.workflows import training
from napari_neuroreg.workflows.review.models import own_models


def test_review_goes_on_while_a_model_is_learned_which_is_then_chosen(reviewer, monkeypatch):
    dock, go_on, taught = reviewer.dock, threading.Event(), []

    def finetune(registrations, out, progress, **_):
        taught.extend(registrations)
        assert go_on.wait(60)
        return SimpleNamespace(folder=shutil.copytree(SHIPPED, out), summary="It is better.")

    monkeypatch.setattr(training, "finetune", finetune)
    reviewer.go_to("Export")
    reviewer.press(dock.export.learn)
    assert reviewer.message.startswith("Accept or reject some matches first")
    reviewer.go_to("Review")
    reviewer.key("J")
    reviewer.go_to("Export")
    reviewer.press(dock.export.learn, settle=False)
    assert dock.export.learning.isVisible() and not dock.export.learn.isEnabled()
    reviewer.key("Ctrl+Z", settle=False)
    go_on.set()
    reviewer.settle()
    assert taught[0].matches.decided.sum() == 1 and not reviewer.state.matches.decided.any()
    assert reviewer.message.startswith("It is better.")
    assert [dock.match.expert.model.value] == list(map(str, own_models()))


def test_one_click_chooses_the_hybrid_matcher(reviewer):
    page = reviewer.dock.match
    reviewer.go_to("Match")
    assert page.settings().backbone is None
    page.expert.hybrid.native.click()
    assert page.settings().backbone == "facebook/dinov2-small"
    page.expert.hybrid.native.click()
    assert page.settings().backbone is None
