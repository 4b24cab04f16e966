from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import Image, Matches, Registration
from napari_neuroreg.model import Cells, Progress, State
from napari_neuroreg.result.views import diagnostics
from napari_neuroreg.result.views.comparison import compare
from napari_neuroreg.result.views.planes import placement
from napari_neuroreg.result.views.priorities import find_priorities
from napari_neuroreg.workflows.register.carryover import carried_over
from napari_neuroreg.workflows.register.steps import _pruned
from napari_neuroreg.workflows.review.alignment import snap_to_peak
from napari_neuroreg.workflows.review.quick_fit import quick_fit
from napari_neuroreg.workflows.review.review import Review, placed_in_depth, same_fit
from napari_neuroreg.workflows.review.walk import Walk

from .scenes import small_pair, truthful, with_wrong

ids, places = st.integers(0, 79), st.tuples(st.floats(0, 200), st.floats(0, 200))
edits = st.one_of(
    st.tuples(st.just("decide"), st.lists(ids), st.sampled_from([State.ACCEPTED, State.REJECTED])),
    st.tuples(st.just("restore"), st.lists(ids)),
    st.tuples(st.just("add_pair"), places, places),
    st.tuples(st.just("move_end"), ids, st.sampled_from(["moving", "fixed"]), places),
    st.tuples(st.just("add_cell"), st.sampled_from(["moving", "fixed"]), places),
    st.tuples(st.just("move_cell"), st.sampled_from(["moving", "fixed"]), st.just("0"), places),
)


def snapshot(review):
    sides = review.registration.moving, review.registration.fixed
    columns = *vars(review.matches).values(), *(side.cells.centres for side in sides)
    return [np.array(column).tolist() for column in columns]


def with_cells():
    result, scene = truthful(), small_pair()
    moving = replace(result.moving, cells=Cells.at(scene.moving_cells, 5.0))
    return replace(
        result, moving=moving, fixed=replace(result.fixed, cells=Cells.at(scene.fixed_cells, 5.0))
    )


@given(st.lists(edits, max_size=12))
def test_undo_and_redo_pass_through_every_earlier_state(steps):
    review = Review(with_cells())
    states = [snapshot(review)]
    for name, *arguments in steps:
        last = review.next_undo
        getattr(review, name)(*arguments)
        if review.next_undo is not last:
            states.append(snapshot(review))
        assert snapshot(review) == states[-1]
    for state in states[-2::-1]:
        assert review.undo() and snapshot(review) == state
    assert review.undo() is None and not review.changed
    for state in states[1:]:
        assert review.redo() and snapshot(review) == state
    assert review.redo() is None


def test_a_new_edit_ends_redo_and_only_a_change_of_the_kept_pairs_needs_a_refit():
    review = Review(truthful())
    start = review.registration
    review.decide([1], State.ACCEPTED)
    assert same_fit(start, review.registration) and review.unsaved
    review.undo()
    review.decide([2], State.REJECTED)
    assert review.next_redo is None and not same_fit(start, review.registration)


def test_a_deleted_cell_takes_its_ruling_along_and_stays_deleted_when_saved(tmp_path):
    review = Review(with_cells())
    review.pair_cell("3", "5")
    review.registration.save(tmp_path)
    review.delete_cell("fixed", "5")
    name = review.add_cell("moving", (50, 60))
    assert not review.registration.cell_decisions and review.unsaved
    review.registration.save(tmp_path)
    saved = Registration.load(tmp_path)
    assert "5" not in saved.fixed.cells.rows and saved.cells.moving_ids[-1] == name


def test_imported_matches_never_take_an_id_that_was_in_use():
    review = Review(truthful())
    review.replace_matches("import", Matches.placed(np.eye(3, 2), np.eye(3, 2)))
    assert review.matches.ids.tolist() == [80, 81, 82]


def test_wrong_matches_lead_the_queue_and_decided_ones_leave_it():
    wrong = [14, 20, 21, 51, 67]
    registration = with_wrong(truthful(), wrong)
    priorities, matches = find_priorities(registration), registration.matches
    assert set(priorities.queue(matches)) == set(wrong)
    assert not len(priorities.queue(matches.with_state(wrong, State.REJECTED)))
    assert not len(find_priorities(truthful(noise_um=1.5)).queue(matches))


def test_a_wrong_match_in_noise_or_at_the_border_is_left_out_and_not_queued():
    registration = with_wrong(truthful(), [14, 49, 66])
    matches, image = registration.matches, registration.moving.image
    # Nothing but noise is left around match 49, and the image ends beside match 66.
    data, rng = image.data.astype(np.float32), np.random.default_rng(0)
    around = np.linalg.norm(image.grid.points() - matches.moving[49], axis=-1) < 20
    data[around] = rng.normal(np.median(data), 0.05 * np.ptp(data), around.sum())
    data[np.linalg.norm(image.grid.points() - matches.moving[66] - (0, 14), axis=-1) < 8] = np.nan
    moving = replace(registration.moving, image=replace(image, data=data))
    registration = replace(registration, moving=moving)
    assert find_priorities(registration).queue(matches).tolist() == [14]
    assert find_priorities(registration).unanswerable(matches).tolist() == [49, 66]
    accepted = matches.with_state([49, 66], State.ACCEPTED)
    assert not len(find_priorities(registration.with_matches(accepted)).unanswerable(accepted))
    after = _pruned(registration).matches
    assert {49, 66} <= set(after.ids[~after.kept]) and not after.decided.any()
    assert _pruned(registration.with_matches(accepted)).matches.kept[[49, 66]].all()


def test_a_wrong_match_that_was_pruned_comes_last_and_needs_no_decision():
    registration = with_wrong(truthful(), [30])
    matches = registration.matches.with_state([30, 58], State.PRUNED)
    priorities = find_priorities(registration.with_matches(matches))
    ranked = priorities.ranked(matches).tolist()
    assert ranked.index(58) < 0.15 * len(ranked) and ranked[-1] == 30
    assert not len(priorities.queue(matches))


def test_the_quick_fit_after_a_decision_is_nearly_the_full_one():
    earlier = with_wrong(truthful(count=484), [200], 30)
    after = earlier.with_matches(earlier.matches.with_state([200], State.REJECTED))
    points = earlier.matches.moving
    old, quick = (
        np.abs(other.transform(points) - after.transform(points)).max()
        for other in (earlier, quick_fit(after, earlier))
    )
    assert quick < 0.5 and old > 4 * quick
    same = quick_fit(replace(after), after).transform(points)
    np.testing.assert_allclose(same, after.transform(points), atol=1e-3)


def test_the_walk_offers_skipped_items_again_only_after_all_others():
    queue = [5, 3, 9]
    walk = Walk(lambda: np.array(queue))
    assert [walk.forward(), walk.forward()] == [5, 3]
    assert walk.back(3) == 5
    queue.remove(3)
    assert [walk.forward(), walk.forward()] == [9, 5]
    queue.clear()
    assert walk.forward() is None


def test_a_click_snaps_to_a_near_spot_only():
    y, x = np.indices((64, 96))
    image = Image(np.exp(-((y - 50) ** 2 + (x - 80) ** 2) / 20), (0.5, 0.5))
    assert snap_to_peak(image, (28, 37)) == pytest.approx((25, 40), abs=0.4)
    assert snap_to_peak(image, (5, 5)) == pytest.approx((5, 5))
    assert snap_to_peak(image, (-500, 5)) == pytest.approx((-500, 5))


def test_the_placement_is_a_mirrored_similarity_and_unknown_without_matches():
    registration = truthful()
    linear = placement(registration).linear
    assert np.linalg.det(linear) < 0 and np.ptp(np.linalg.svd(linear)[1]) < 1e-9
    assert placement(registration.with_matches(registration.matches[:0])) is None


@pytest.mark.parametrize("frame", ["moving", "fixed"])
def test_the_two_images_agree_in_either_frame(frame):
    def agreement(registration):
        comparison = compare(registration, frame)
        both = (comparison.moving > 0) & (comparison.fixed > 0)
        return np.corrcoef(comparison.moving[both], comparison.fixed[both])[0, 1]

    right = truthful()
    shifted = right.with_matches(replace(right.matches, fixed=right.matches.fixed + 15))
    assert agreement(right) > 0.3 > 2 * agreement(shifted)


def test_a_field_in_a_large_plane_is_shown_as_in_a_small_one():
    small = truthful()
    data = np.pad(small.fixed.image.data, ((3000, 0), (0, 200)), constant_values=np.nan)
    image = Image(data, (0.8, 0.8), (-2400, 0))
    large = replace(small, fixed=replace(small.fixed, image=image, grid=image.grid))
    pictures = compare(small).fixed.ravel(), compare(large).fixed.ravel()
    assert np.corrcoef(pictures)[0, 1] > 0.95


def test_the_error_map_grows_where_nothing_bears_the_warp_out():
    registration = truthful(count=144)
    half = registration.matches.moving[:, 1] < 100
    data = registration.moving.image.data.copy()
    data[:, 110:] = data[::-1, 110:]
    moving = replace(registration.moving, image=Image(data, (1.2, 1.2)))
    registration = replace(registration, moving=moving, matches=registration.matches[half])
    errors = diagnostics.error_map(registration.quality, compare(registration)).data
    assert np.nanmean(errors[:, -8:]) > 2 * np.nanmean(errors[:, :20])


def test_folds_are_marked_where_the_warp_turns_over():
    registration = truthful(count=400, noise_um=0.05)
    assert not len(diagnostics.fold_points(registration.quality, compare(registration)))
    moving = registration.matches.moving
    push = 75 * np.exp(-((moving - 120) ** 2).sum(axis=1, keepdims=True) / (2 * 30**2))
    fixed = small_pair().truth(moving + push * (0, 1))
    folded = registration.with_matches(replace(registration.matches, fixed=fixed))
    points = diagnostics.fold_points(folded.quality, compare(folded))
    assert len(points) and np.abs(points - (120, 150)).max() < 45


def test_a_depth_that_a_person_has_set_holds_in_a_new_run(block_result):
    matches, surface = block_result.matches, block_result.slab.surface
    row = np.flatnonzero(matches.kept)[0]
    moving, volume = matches.moving[row], block_result.fixed.volume
    target = surface.lift(surface.flatten(matches.fixed[row]), -9.0)
    bent = placed_in_depth(block_result, moving, target, matches.ids[row], volume, Progress())
    for result in (bent, carried_over(bent, block_result, Progress())):
        assert surface.depths(result.transform(moving)) == pytest.approx(-9, abs=0.3)
        assert np.abs(result.kind.depths(result.matches.fixed)).max() < 0.1
        assert not np.allclose(
            result.fixed.image.data, block_result.fixed.image.data, equal_nan=True
        )
