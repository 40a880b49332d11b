"""A search's state as a checkpoint holds it, in this format and in the earlier ones."""

from typing import Any

from mri.check import answers
from mri.check.answers import Accepted, Answer, Disk, Evidence, Exclusion, GiveUp, Pairs
from mri.check.reasons import Cause, Reason
from mri.io.checkpoint import Entry
from mri.io.results import pack_patches, repeats, unpack_patches
from mri.parallel import Comm
from mri.search.state import Facts, Findings, Reach


def entry_of(findings: Findings, options: dict[str, Any]) -> Entry:
    answer = findings.answer
    if isinstance(answer, Accepted):
        disks = [_disk_as_json(disk) for disk in answer.disks]
        fate = {"evidence": answer.evidence.value, "disks": disks, "poles": answer.has_poles}
    else:
        final = isinstance(answer, GiveUp) and answer.final
        fate = {
            "reason": _reason_as_json(answer.reason),
            "split": findings.was_split,
            "final": final,
        }
    facts = options | {
        "answer": fate,
        "eigenvalues": [
            [z.real, z.imag, int(n), float(e), bool(d)] for z, n, e, d in findings.eigenvalues
        ],
        "rejected": [[z.real, z.imag] for z in answer.pairs.outside],
    }
    small, rows = pack_patches(findings.patches)
    return Entry(
        facts, small | {"residuals": findings.residuals}, rows | {"vectors": findings.vectors}
    )


def is_finished(path: str, facts: dict[str, Any], notes: dict[str, Any]) -> bool:
    """Whether a saved piece needs no more work, if the options are the same."""
    fate = _fate(facts)
    if fate.get("final"):
        return False
    if not isinstance(facts.get("verdict"), list) or fate.get("split"):
        return True
    # A fit that format 3 calls provisional held only if the winding number agreed.
    agreed = any(name.startswith("winding beyond") and value == 0 for name, value in notes.items())
    return "reason" not in fate and (agreed or path not in notes.get("provisional", []))


def findings_of(comm: Comm, entry: Entry) -> Findings:
    facts, small, rows = entry
    eigenvalues = [answers.Eigenvalue(complex(x, y), *rest) for x, y, *rest in facts["eigenvalues"]]
    if isinstance(facts.get("verdict"), list):
        flags = repeats(comm, rows["vectors"], [e.multiplicity for e in eigenvalues])
        eigenvalues = [
            e._replace(defective=flag) for e, flag in zip(eigenvalues, flags, strict=True)
        ]
    pairs = Pairs(tuple(eigenvalues), (), tuple(complex(x, y) for x, y, *_ in facts["rejected"]))
    fate = _fate(facts)
    answer: Answer
    if "reason" in fate:
        answer = (answers.Split if fate["split"] else GiveUp)(_reason(fate["reason"]), pairs)
    else:
        disks = tuple(map(_disk, fate["disks"]))
        answer = Accepted(pairs, Evidence(fate["evidence"]), disks, fate["poles"])
    return Findings(answer, rows["vectors"], small["residuals"], unpack_patches(small | rows))


def facts_as_json(facts: Facts) -> dict[str, Any]:
    """As the one note "facts"."""
    radius, flaw, limit = facts.reach or (None, None, None)
    changed = {
        "inertia": list(facts.inertia.items()),
        "kernels": [_disk_as_json(disk) for disk in facts.kernels],
        "reach": radius and [radius, flaw and _reason_as_json(flaw), limit],
        "winding": list(facts.winding.items()),
    }
    return {"facts": vars(facts) | changed}


def restore_facts(notes: dict[str, Any], facts: Facts) -> None:
    """Add to `facts` what a checkpoint's notes hold."""
    saved = dict(notes.get("facts") or _facts_of_format_4(notes))
    facts.inertia.update(saved.pop("inertia"))
    facts.winding.update(saved.pop("winding"))
    for disk in map(_disk, saved.pop("kernels")):
        if all(abs(disk.center - other.center) >= other.radius for other in facts.kernels):
            facts.kernels.append(disk)
    if reach := saved.pop("reach"):
        facts.reach = Reach(reach[0], reach[1] and _reason(reach[1]), *reach[2:])
    vars(facts).update({name: value for name, value in saved.items() if value is not None})


def _facts_of_format_4(notes: dict[str, Any]) -> dict[str, Any]:
    def named(prefix: str) -> list[tuple[str, Any]]:
        return [(k.removeprefix(prefix), v) for k, v in notes.items() if k.startswith(prefix)]

    radius, flaw = notes.get("reach", (None, ""))
    return {
        "inertia": [(complex(z).real, number) for z, number in named("inertia at ")],
        "winding": [(int(total), excess) for total, excess in named("winding beyond ")],
        "counts": dict(named("count ")),
        "kernels": [
            [x, y, r, Exclusion.KERNEL.value, n] for x, y, n, r in notes.get("kernels", [])
        ],
        "reach": radius and [radius, _earlier(flaw, None) if flaw else None],
        "zero_is_measured": "nullity at 0" in notes,
        "exact_factors": "exact factors" in notes,
        "scales_from_inverse": notes.get("conditioned"),
        "scaled_probe": notes.get("scaled probe"),
    }


def _fate(facts: dict[str, Any]) -> dict[str, Any]:
    if "answer" in facts:
        return facts["answer"]
    old = facts["verdict"]
    if isinstance(old, list):  # Up to format 3.
        flaw, split, hopeless, _, counted = old
        old = {
            "flaw": flaw,
            "split": split,
            "hopeless": hopeless,
            "evidence": "inertia" if counted else "",
        }
    if old["flaw"]:
        return {
            "reason": _earlier(old["flaw"], old.get("place")),
            "split": old["split"],
            "final": old["hopeless"],
        }
    return {
        "evidence": old["evidence"] or Evidence.PROBES.value,
        "disks": [],
        "poles": old.get("poles", False),
    }


def _earlier(words: str, place: list[float] | None) -> list[Any]:
    """Up to format 4 a reason was only words, and had a place just if T was rough there."""
    if place:
        return [Cause.ROUGH.name, place, words]
    return _reason_as_json(Cause.EARLIER.at(detail=words))


def _reason_as_json(reason: Reason) -> list[Any]:
    place = None if reason.place is None else [reason.place.real, reason.place.imag]
    return [reason.cause.name, place, reason.words]


def _reason(saved: list[Any]) -> Reason:
    name, place, words = saved
    return Reason(Cause[name], place and complex(*place), words)


def _disk_as_json(disk: Disk) -> list[Any]:
    return [disk.center.real, disk.center.imag, disk.radius, disk.why.value, disk.nullity]


def _disk(saved: list[Any]) -> Disk:
    x, y, radius, why, nullity = saved
    return Disk(complex(x, y), radius, Exclusion(why), nullity)
