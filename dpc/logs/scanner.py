"""The numbers in those lines of a log that are plain beyond doubt.

A plain line has the usual number of cells, starts like a sample, and has a decimal number in each
chosen cell. Every other line is left to the careful reader in `body`. NumPy's parser would do the
same, but alone takes ten times as long as pandas, which is no dependency.

A number is its digits, an integer, times a power of ten. Both are held as the sum of two doubles,
so that one fused multiply-add rounds the product as `float` does; where the product is too near
a tie to be sure of that, `float` itself is asked.
"""

from fractions import Fraction

import cython
import numpy as np

from dpc.common.arrays import Array, Flags, Indices

if not cython.compiled:

    def fma(a: float, b: float, c: float) -> float:
        """Return `a` × `b` + `c`, rounded once."""
        return float(Fraction(a) * Fraction(b) + Fraction(c))


#: The role of a cell that is not read. A role from 0 up is the row of `numbers` that it goes to.
IGNORED = -1
#: The role of a cell that is kept as text.
TEXT = -2
#: The role of a cell that must be empty.
EMPTY = -3
# Copies, which the compiled code holds as C integers.
_TEXT = TEXT
_EMPTY = EMPTY

#: The most decimal digits that fit in 64 bits.
_DIGITS = 19
#: The highest power of ten that is tabulated.
_POWER = 60
#: A bound on the relative rounding of the product's small terms.
_TIE = 1e-15
_EXACT = [Fraction(10) ** k for k in range(-_POWER, _POWER + 1)]
_TENS = np.array([(float(x), float(x - Fraction(float(x)))) for x in _EXACT])


def with_open_quotes(lines: list[str]) -> list[int]:
    """Return the indices of the lines that have an odd number of quotation marks."""
    indices = []
    for k in range(len(lines)):
        line = lines[k]
        if '"' in line and line.count('"') % 2:
            indices.append(k)
    return indices


class Scanner:
    """Reads lines whose cells have the `roles`; cell `lead` starts with a number in a sample."""

    def __init__(self, separator: str, mark: str, roles: Indices, lead: int) -> None:
        self.separator = ord(separator)
        self.mark = ord(mark)
        self.spaced = separator == " "
        self.roles = roles
        self.lead = lead
        self.tens = _TENS

    def scan(
        self, lines: list[str], first: int, numbers: Array, texts: list[list[str]], plain: Flags
    ) -> None:
        """Set `plain` for the lines from `first` on, and fill their places in the columns.

        `numbers` is (columns, lines), and `texts` has a list for each cell whose role is `TEXT`.
        """
        self.numbers = numbers
        self.texts = texts
        for row in range(len(plain)):
            line = lines[first + row]
            if line.isascii():
                self._open(line)
            else:
                self._open(line.encode("ascii", "replace").decode())
            plain[row] = self._read(line, row)

    def _open(self, line: str) -> None:
        """Make `line` the one that is being read, from its start."""
        self.held, self.size, self.at = line, len(line), 0  # a zero follows the last character
        if not cython.compiled:
            self.line = line.encode() + b"\0"
        else:
            self.line = PyUnicode_1BYTE_DATA(line)  # type: ignore[name-defined]  # noqa: F821

    def _read(self, line: str, row: int) -> bool:
        """Read the cells of `line` into place `row` of the columns; say if it is plain."""
        self._pass_blanks()
        if self.line[self.at] in b"#%/":
            return False
        words = 0
        last = self.roles.shape[0] - 1
        for cell in range(last + 1):
            role = self.roles[cell]
            quoted = self.line[self.at] == ord('"') and not self.spaced
            self.at += quoted
            start = self.at
            if role >= 0:
                if not self._number():
                    return False
                self.numbers[role, row] = self.value
            elif not self._word(quoted, cell == self.lead) or (role == _EMPTY and self.at > start):
                return False
            elif role == _TEXT:
                self.texts[words][row] = line[start : self.at].strip()
                words += 1
            if not self._close(quoted, cell == last):
                return False
        return True

    def _pass_blanks(self) -> None:
        """Move past any blanks at the present place in the line."""
        while self.line[self.at] == ord(" ") or (self.spaced and self.line[self.at] == ord("\t")):
            self.at += 1

    def _close(self, quoted: bool, last: bool) -> bool:
        """Go from the end of a cell to the start of the next."""
        if quoted and self.line[self.at] != ord('"'):
            return False
        self.at += quoted
        end = self.at
        self._pass_blanks()
        if last:
            return self.at == self.size
        if self.spaced:
            return end < self.at < self.size
        if self.line[self.at] != self.separator:
            return False
        self.at += 1
        self._pass_blanks()
        return True

    def _word(self, quoted: bool, leading: bool) -> bool:
        """Pass a cell that is not read as a number."""
        if leading and self.line[self.at + (self.line[self.at] == ord("-"))] not in b"0123456789":
            return False
        while self.line[self.at] not in b'\0"' and (quoted or self.line[self.at] != self.separator):
            if self.spaced and self.line[self.at] in b":#":  # a date and clock, or a remark
                return False
            if self.spaced and self.line[self.at] < ord(" "):
                break
            self.at += 1
        return True

    def _number(self) -> bool:
        """Pass a decimal number, and leave it in `value`."""
        start = self.at
        negative = self.line[self.at] == ord("-")
        self.at += self.line[self.at] in b"+-"
        self.digits = self.significant = 0
        whole = self._digits()
        decimals = 0
        exponent = 0
        if self.line[self.at] == self.mark:
            self.at += 1
            decimals = self._digits()
            if decimals == 0:
                return False
        digits = self.digits
        significant = self.significant
        if self.line[self.at] in b"eE":
            sign = -1 if self.line[self.at + 1] == ord("-") else 1
            self.at += 1 + (self.line[self.at + 1] in b"+-")
            self.digits = 0
            if not 0 < self._digits() < 5:
                return False
            exponent = sign * cython.cast(cython.int, self.digits)
        if whole + decimals == 0:
            return False
        if significant > _DIGITS or not self._scale(digits, exponent - decimals):
            self.value = float(self.held[start : self.at].replace(",", "."))
        elif negative:
            self.value = -self.value
        return True

    def _digits(self) -> int:
        """Pass some digits, append them to `digits`, and count them."""
        line = self.line
        at = self.at
        digits = self.digits
        significant = self.significant
        while ord("0") <= line[at] <= ord("9"):
            significant += significant > 0 or line[at] != ord("0")
            digits = 10 * digits + (line[at] - ord("0"))
            at += 1
        count = at - self.at
        self.at = at
        self.digits = digits
        self.significant = significant
        return count

    def _scale(self, digits: int, power: int) -> bool:
        """Leave digits × 10^power in `value`, and say whether it is surely rounded rightly."""
        if not -_POWER <= power <= _POWER:
            return False
        if digits >> 53 == 0 and -22 <= power <= 0:
            # Both are exact, so one division rounds rightly.
            self.value = digits / self.tens[_POWER - power, 0]
            return True
        spare = digits & 2047 if digits >> 53 else 0
        high = 1.0 * (digits - spare)
        low = 1.0 * spare
        ten = self.tens[_POWER + power, 0]
        rest = self.tens[_POWER + power, 1]
        tail = high * rest + low * ten + low * rest
        doubt = _TIE * (high * abs(rest) + low * ten)
        self.value = fma(high, ten, tail + doubt)
        return self.value == fma(high, ten, tail - doubt)
