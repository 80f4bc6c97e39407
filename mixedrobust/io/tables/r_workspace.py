"""A parser for the R files that rdata's own gives up on, such as a workspace with a fit of lme4's.

It steps over compiled code, raw bytes and packages, none of which is a column. It builds on rdata's private
parts, so it is imported only after the public ones have failed.
"""

from typing import Any

from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._xdr import ParserXDR

# R's numbers for the kinds of object.
_PAIR, _CALL, _CODE, _RAW = 2, 6, 21, 24
_PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _TO_BE_REPEATED = 239, 240, 243, 244
_PACKAGE, _BASE_NAMESPACE, _UNBOUND = 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9


class SkippingParser(ParserXDR):
    """Gives an empty object for each that it steps over."""

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        references = [] if reference_list is None else reference_list
        start, flags = self.file.tell(), self.parse_int()
        kind = flags & 0xFF
        if kind not in (_CODE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(start)
            return super().parse_R_object(references)
        empty = RObject(RObjectInfo(RObjectType.NIL, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _CODE:
            self.parse_int()  # the number of its repeated parts
            self._skip_code(references)
        elif kind == _PACKAGE:
            self.parse_int()  # always zero
            for _line in range(self.parse_int()):
                self.parse_R_object(references)
            references.append(empty)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return empty

    def _skip_code(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self._skip_constant(references)

    def _skip_constant(self, references: list[RObject]) -> None:
        kind = self.parse_int()
        if kind == _TO_BE_REPEATED:
            _, kind = self.parse_int(), self.parse_int()
        if kind == _CODE:
            self._skip_code(references)
        elif kind == _REPEAT:
            self.parse_int()
        elif kind in (_PAIR, _CALL, _PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES):
            if kind not in (_PAIR, _CALL):
                self.parse_R_object(references)
            self.parse_R_object(references)  # its name, before its head and its tail
            self._skip_constant(references)
            self._skip_constant(references)
        else:
            self.parse_R_object(references)
