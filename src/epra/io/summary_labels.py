"""Recognizes the labels that spreadsheets and statistical offices give to summary rows."""

import re
import unicodedata
from enum import Enum, auto


class LabelKind(Enum):
    TOTAL = auto()
    MEAN = auto()
    EMPTY = auto()
    OTHER = auto()


_TOTAL_WORDS = """
    total totals totale totali totales totaux totais totaal totalt totalen tot ttl
    subtotale subtotaal sum sums summe summen zwischensumme gesamtsumme
    summa suma soma somma somme som sumy all alle alla tous toutes tout todos todas tutti tutte
    overall aggregate combined whole entire pooled ensemble gesamt insgesamt zusammen ergebnis
    gesamtergebnis razem ogółem łącznie celkem součet spolu skupaj ukupno összesen összeg yhteensä
    kaikki kokku kopā viso ialt samlet toplam jumlah tổng world wld global worldwide welt monde
    mundo mondo wereld national nationwide итого итог всего сумма разом усього всього общо укупно
    σύνολο المجموع الإجمالي مجموع סהכ कुल Σ ∑
"""
_MEAN_WORDS = """
    mean means average averages avg mittelwert mittel durchschnitt moyenne media média promedio
    gemiddelde gemiddeld średnia průměr átlag keskiarvo medel gennemsnit gjennomsnitt ortalama
    среднее ø ⌀
"""
# Scripts that do not separate words are searched for substrings.
_TOTAL_SUBSTRINGS = re.compile(
    "[合总總総小共][计計]|[总總総][数數和]|^計$|全[体體国國]|世界|합계|총계|소계|전체|รวม"
)
_MEAN_SUBSTRINGS = re.compile("平均|평균")


def _split_words(text: str) -> set[str]:
    """Return the words of `text` in lower case, without diacritics or digits."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    letters = "".join(char for char in decomposed if not unicodedata.combining(char))
    return set(re.findall(r"[^\W\d_]+|[∑⌀]", letters))


_TOTALS, _MEANS = _split_words(_TOTAL_WORDS), _split_words(_MEAN_WORDS)
_TOTALS |= {
    prefix + stem
    for prefix in ("sub", "grand", "row", "col")
    for stem in ("tot", "total", "totals", "sum", "sums")
}


def classify_label(label: str) -> LabelKind:
    """Return the kind of summary that a word in `label` indicates, such as "Total" or "avg"."""
    words = _split_words(label)
    if words & _MEANS or _MEAN_SUBSTRINGS.search(label):
        return LabelKind.MEAN
    if words & _TOTALS or _TOTAL_SUBSTRINGS.search(label):
        return LabelKind.TOTAL
    return LabelKind.OTHER if any(map(str.isalnum, label)) else LabelKind.EMPTY
