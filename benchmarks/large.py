"""A 500 MB attachment and a 500 MB ODM document, made as they are needed."""

import random

BLOCK = 10**6
ATTACHMENT_SIZE = 500 * BLOCK

_HEAD = b'<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3">\n<ClinicalData StudyOID="S_1">\n'
_TAIL = b"</ClinicalData>\n</ODM>\n"
_GROUP = (
    b'<ItemGroupData ItemGroupOID="IG_VITALS" ItemGroupRepeatKey="%d">\n'
    + b"".join(b'  <ItemData ItemOID="I_VITALS_%d" Value="%d"/>\n' % (n, n) for n in range(20))
    + b"</ItemGroupData>\n"
)
_SUBJECT = (
    b'<SubjectData SubjectKey="SS_%06d">\n'
    b'<StudyEventData StudyEventOID="SE_1">\n<FormData FormOID="F_VITALS">\n'
    + b"".join(_GROUP % repeat for repeat in range(1, 51))
    + b"</FormData>\n</StudyEventData>\n</SubjectData>\n"
)
SUBJECTS = 500 * BLOCK // len(_SUBJECT % 0) + 1
ODM_SIZE = len(_HEAD) + SUBJECTS * len(_SUBJECT % 0) + len(_TAIL)
ODM_VALUE_SUM = SUBJECTS * 50 * sum(range(20))


def attachment_blocks():
    noise = random.Random(0).randbytes(BLOCK - 8)
    return (index.to_bytes(8) + noise for index in range(ATTACHMENT_SIZE // BLOCK))


def odm_blocks(subjects=SUBJECTS):
    yield _HEAD
    yield from (_SUBJECT % number for number in range(subjects))
    yield _TAIL
