"""The library's messages, reworded for someone who types flags and no Python."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from dpc.cli.flags import DECLARATIONS, flag_of
from dpc.cli.job import KEYS

#: Each of these patterns names a Python function, and is replaced by what a user can do instead.
REPLACEMENTS = {
    r"^(This record shows no plant|tune cannot work from this record)\. ": "",
    r" with dpc\.excitation allows": " allows",
    r", as with dpc\.excitation\(stairs=…\)": "",
    r"dpc\.excitation": "a random test signal",
    r"[,;]( and)? see (review\(\)|dpc\.report)(, and fit to its usable)?": "",
    r"Fit to dpc\.report\(data\)\.usable, which leaves such samples out": "They are left out",
    r'Look at plot\("fit"\)': "Look at the plot of the fit in the report",
    r"Use dpc\.tune, or dpc\.ScheduledController\(.*?\)[^.]*": "dpc tune schedules for that",
    r"dpc\.tune_pid gives": "dpc tune gives",
    r"Fit to np\.unwrap\(.*?\)": "Take the jumps out of the log",
    r"Split it, or use from_frame|Use from_frame": "Split it",
    r"read_log also reads": "dpc also reads",
    r"Give tune ": "Give ",
    r'dtype="(\w+)"': r"--dtype \1",
    r", or use record\.resample\(\d+\);": ",",
    r"^tune found no controller that can be trusted": "No controller can be trusted",
    r"^identify leaves bad readings out": "Bad readings are left out",
    r"\brecord(s?)\b(?! (a|again|for|with|over|within|one)\b)": r"log\1",
}
#: These keys are everyday words too, and count as keys only in front of an equals sign.
PLAIN_WORDS = [key for key in KEYS if "_" not in key and key != "dt"]
#: This is a value as Python writes it: a list, a text, a number or a constant.
VALUE = r"""\[[^\]]*\]|"[^"]*"|-?[0-9](?:[0-9.e+-]*[0-9])?|None|True|False"""


@dataclass(frozen=True)
class Wording:
    """How a user gave the settings, and the signals' names, which no rewording may touch."""

    has_job_file: bool = False
    names: Collection[str] = ()

    def __call__(self, message: object) -> str:
        """Return `message` with flags or a job file's keys in place of Python's arguments."""
        text = " ".join(str(message).split("\n"))
        for pattern, replacement in REPLACEMENTS.items():
            if not any(re.search(pattern, name) for name in self.names):
                text = re.sub(pattern, replacement, text)
        keys = "|".join(key for key in KEYS if key not in self.names)
        argument = rf"""(?<![\w'"./\\-])({keys})(?![\w'"]|\.\w)(=({VALUE})?)?"""
        return re.sub(argument, self._reworded_argument, text)

    def refusal(self, message: object) -> str:
        """Return `message` reworded and in two sentences at most: the cause, and what to do."""
        cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", self(message))
        later = [self._as_clause(sentence) for sentence in advice[1:]]
        clauses = [clause.removesuffix(".") for clause in advice[:1] + later]
        return f"{cause} {'; '.join(clauses)}." if clauses else cause

    def _as_clause(self, sentence: str) -> str:
        """Return `sentence` with a small first letter, unless it begins with a name."""
        is_word = re.match(r"(A|[A-Z][a-z]+)\b", sentence)
        is_name = any(sentence.startswith(f"{name} ") for name in self.names)
        return sentence[0].lower() + sentence[1:] if is_word and not is_name else sentence

    def _reworded_argument(self, match: re.Match[str]) -> str:
        """Return the matched argument, and any value, as the user would type them."""
        key, assignment, value = match.groups()
        if key in PLAIN_WORDS and not assignment:
            return key
        if key in DECLARATIONS and not self.has_job_file:
            words = value or ""
            if words.startswith("["):
                words = words[1:-1].replace(", ", " ")
            return f"{flag_of(key)} {words}".strip() + (" alone" if value == "[]" else "")
        constants = {"None": '"none"', "True": "true", "False": "false"}
        written = f"{key} = {constants.get(value, value)}" if value else key
        return written if self.has_job_file else f"{written} (in the job file)"
