"""A study's metadata. It is given no groups, so they are learnt from the data that it holds."""

from xml.etree.ElementTree import Element, SubElement

from redcap_async.testing.openclinica.study import Study

_YES = {True: "Yes", False: "No"}


def studies_of(study: Study, asked: str) -> list[Element]:
    """The study with its definitions, and then each site that is asked about, with none."""
    studies = [Element("Study", OID=study.oid)]
    studies[0].append(_definitions(study))
    for site in study.sites:
        if asked in (study.oid, site):
            studies.append(Element("Study", OID=site))
            version = SubElement(studies[-1], "MetaDataVersion", OID=f"v1-{site}")
            SubElement(version, "Include", StudyOID=study.oid, MetaDataVersionOID="v1")
    return studies


def _definitions(study: Study) -> Element:
    design = Element("MetaDataVersion", OID="v1")
    for oid, repeats in study.events.items():
        event = SubElement(design, "StudyEventDef", OID=oid, Name=oid, Repeating=_YES[repeats])
        event.set("Type", "Common" if oid in study.common_events else "Scheduled")
        event.extend([Element("FormRef", FormOID=form) for form in study.forms])
    groups: dict[str, list[str]] = {oid: [] for oid in study.repeating_groups or ()}
    for oid in study.forms:
        own = _groups_in(study, oid)
        form = SubElement(design, "FormDef", OID=oid, Name=oid, Repeating="No")
        form.extend([Element("ItemGroupRef", ItemGroupOID=group) for group in own])
        groups |= {group: groups.get(group, []) + items for group, items in own.items()}
    for oid, items in groups.items():
        repeating = _YES[study.repeats(oid)]
        group = SubElement(design, "ItemGroupDef", OID=oid, Name=oid, Repeating=repeating)
        group.extend([Element("ItemRef", ItemOID=item) for item in dict.fromkeys(items)])
    for oid in dict.fromkeys(item for items in study.forms.values() for item in items):
        SubElement(design, "ItemDef", OID=oid, Name=oid, DataType="text")
    return design


def _groups_in(study: Study, form: str) -> dict[str, list[str]]:
    visits = [visit for person in study.people.values() for visit in person.visits.values()]
    used = {(p.group, p.item) for visit in visits for p in visit.values if p.form == form}
    groups = {
        group: [item for item in study.forms[form] if (group, item) in used]
        for group in sorted({group for group, _ in used})
    }
    rest = [item for item in study.forms[form] if all(item != other for _, other in used)]
    if not groups or study.repeating_groups is not None:
        groups[f"IG_{form}_UNGROUPED"] = rest
    return groups
