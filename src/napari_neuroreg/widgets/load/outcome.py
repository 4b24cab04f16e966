"""How a run went, in the words of the Match step."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...model import NoMatchError
from ...model.errors import ADVICE_START
from ...result.registration import Registration
from ..state import Assessment
from .side_form import SideForm

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult


@dataclass(frozen=True)
class Outcome:
    headline: str
    paragraphs: tuple[str, ...] = ()
    #: What to try next, after a run that gave nothing.
    advice: str = ""

    @property
    def names_sections(self) -> bool:
        """Whether it tells the user to give or check the distance between sections."""
        return any("--section-um" in text for text in (*self.paragraphs, self.advice))


def describe_registration(registration: Registration, assessment: Assessment | None) -> Outcome:
    """The matches and the pose; once the `assessment` is there, the grade too."""
    if registration.matches.manual.all():
        return _describe_placed_pairs(registration)
    facts = [f"Method: {registration.method}."]
    if seconds := sum(registration.seconds.values()):
        facts.append(f"It took {seconds:.1f} s.")
    if sections := registration.fixed.part_name == "section" and registration.fixed.parts:
        found = sum(part.found for part in sections)
        facts.insert(0, f"Sections placed: {found} of {len(sections)}.")
    elif (pose := registration.pose) is not None:
        tilt = f", tilted by {pose.tilt_deg:.0f}°" if registration.kind.has_tilt else ""
        facts.insert(
            0,
            f"Ex vivo, the field is {'mirrored, ' * pose.mirrored}turned by "
            f"{pose.rotation_deg:.0f}°{tilt} and {pose.scale:.0%} of its living size.",
        )
    judged, warnings = [], registration.notes
    if assessment is not None:
        quality = assessment.registration.quality
        judged = [f"{assessment.grade} {quality.verdict}"]
        if quality.grade == "doubtful":
            judged.append("Look at the overlay under Judge. If it is right, vouch for it there.")
        warnings = tuple(w for w in assessment.registration.warnings if w != quality.verdict)
    return Outcome(
        f"Registered, with {registration.matches.kept.sum()} matches.",
        (*judged, " ".join(facts), *_marked(warnings)),
    )


def describe_no_match(error: NoMatchError, moving: SideForm, fixed: SideForm) -> Outcome:
    paragraphs = _cause(str(error)), *_marked(error.warnings)
    return Outcome("No match.", paragraphs, _advice(str(error), moving, fixed))


def describe_site(site: "SiteResult", moving: SideForm, fixed: SideForm) -> Outcome:
    """Why a batch's site has no result."""
    headline = f"{site.name}: {site.status.replace('_', ' ')}."
    return Outcome(headline, (_cause(site.message),), _advice(site.message, moving, fixed))


def describe_progress(steps: list[str]) -> str:
    """A line for each step of a run; the last is under way."""
    return "\n".join([*(f"✓ {done}" for done in steps[:-1]), f"… {steps[-1]}"])


def _describe_placed_pairs(registration: Registration) -> Outcome:
    kept, needed = int(registration.matches.kept.sum()), registration.kind.seed_pairs
    condition = registration.kind.seed_condition
    spread = f", {condition}," if condition else ""
    todo = f"Place {needed}{spread} under Align, then" if kept < needed else "Now"
    return Outcome(
        f"{kept or 'No'} pair{'s' * (kept != 1)} placed by hand.",
        (f"{todo} press Register again.", *_marked(registration.notes)),
    )


def _advice(message: str, moving: SideForm, fixed: SideForm) -> str:
    sides, advice = (moving, fixed), message.partition(ADVICE_START)[2].strip()
    if "--section-um" in advice and not fixed.is_series:
        return f"Under Load, {advice}"
    sizes = "pixel sizes and z steps" if fixed.has_depth else "pixel sizes"
    sizes += ", --section-um, and how they were cut" * fixed.is_series
    lines = [f"Under Load, check the {sizes}."]
    if any(side.recording is None for side in sides):
        lines.append("If a table's positions are in µm, say so there.")
    if any(side.recording is not None and side.recording.channels > 1 for side in sides):
        lines.append("Choose channels that show the same cells.")
    if all(side.recording is not None for side in sides) and not (
        moving.has_depth or fixed.is_series
    ):
        lines.append('If the two stains look unlike, set Method to "cells" (Expert settings).')
    if fixed.has_depth and not (moving.has_depth or fixed.is_series):
        lines.append("Search another region, or every axis (Expert settings).")
    lines.append("If you can see what corresponds, align by hand or place pairs.")
    return "\n• ".join(["What to try:", *lines])


def _cause(message: str) -> str:
    """The message of a run that found no match, without its headline and its advice.

    The page has its own of both.
    """
    cause = message.removeprefix("No match").lstrip(":. ").partition(" What to try:")[0]
    return cause[:1].upper() + cause[1:] if cause.startswith(("a ", "the ", "no ")) else cause


def _marked(warnings: tuple[str, ...]) -> list[str]:
    return [f"⚠ {warning}" for warning in warnings]
