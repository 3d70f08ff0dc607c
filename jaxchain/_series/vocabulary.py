"""The words by which columns and rows are recognised. An option can overrule each guess."""

import re
import unicodedata

_TIME = re.compile(
    r"(time|date|datetime|timestamp|timestep|timepoint|year|yr|month|week|day|doy|hour|hr|minute|generation"
    r"|zeit|datum|jahr|monat|woche|tag|stunde|temps|annee|mois|semaine|jour|heure|tiempo|fecha|ano|anno"
    r"|semana|dia|hora|tempo|giorno|tijd|jaar|dag|dato|rok|czas|год|дата|день|время|年|年份|日期|日付|时间|時間)s?"
)
_TIME_COMPANY = frozenset(
    {"since", "after", "post", "from", "start", "elapsed", "sample", "sampling", "survey", "census", "point"}
    | {"second", "seconds", "step", "number", "study", "experiment", "julian", "collection", "index"}
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*(/|%|\^|°|\bper\b|10\W?\d|1[,.]?000).*|-|#|[smhdyan]|[kmμn]?[glm]|n[or]\.?"
    r"|(in )?(unit|year|yr|month|week|day|hour|hr|min|sec|count|number|ind\.?|individual|cell|animal"
    r"|hundred|thousand|million|tonne|ton|pelt|ha|km2|m2)s?"
)
_SUMMARY = re.compile(
    r"(grand |sub-?)?(total|sum|summe|gesamt|mean|average|avg|median|mittelwert|moyenne|min|max|minimum"
    r"|maximum|sd|se|std|stdev|st\.? ?dev|variance|count|n)s?\b\W*"
)
_NOTES = re.compile(r"(note|comment|remark|observer|flag|source|bemerkung|notiz)(s|en)?")
_SPECIES = re.compile(
    r"(species|spp?|taxon|taxa|organism|variable|series|art|especie|espece)( (name|code|id))?"
)
_GROUP = re.compile(
    r"id|(site|plot|tank|flask|well|vial|jar|bottle|cage|pond|lake|station|mesocosm|microcosm|chemostat|subject"
    r"|patient|individual|replicate|rep|run|trial|experiment|exp|treatment|trt|group|block|batch|condition|dose"
    r"|strain|mouse|host|animal)( (id|no|nr|num|number|code))?|\w+ id"
)
_TEMPERATURE = re.compile(r"temp|temperature|temperatur|temperatura|sst")
_VALUE = re.compile(r"(value|count|abundance|density|biomass|population|number|n)s?")


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case and without accents or what stands in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[][^()\[\]]*[)\]]", " ", name[:200]))
    letters = unicodedata.normalize("NFD", spaced.casefold())
    return re.findall(r"[^\W\d_]+", "".join(c for c in letters if not unicodedata.combining(c)))


def time_word(name: str) -> str | None:
    """The word that makes `name` that of a time column: "day" in "Day of year", none in "eggs per day"."""
    if names_temperature(name):
        return None
    for word in words(re.split(r"/|(?<![a-z])per(?![a-z])", name, flags=re.IGNORECASE)[0]):
        if match := _TIME.fullmatch(word):
            return match[1]
    return "t" if "t" in words(name) and not re.match(r"T\. ?\w", name) else None


def is_plain_time(name: str) -> bool:
    """Whether a name with a word for time says no more than that. "Day length" says more."""
    return all(_TIME.fullmatch(word) or len(word) <= 3 or word in _TIME_COMPANY for word in words(name))


def names_temperature(name: str) -> bool:
    return bool(re.match(r"\W*t\W*[°º]", name, re.IGNORECASE)) or any(
        map(_TEMPERATURE.fullmatch, words(name))
    )


def names_group(name: str) -> bool:
    return _GROUP.fullmatch(" ".join(words(name))) is not None


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text[:200].casefold()) is not None


def is_summary(text: str) -> bool:
    return _SUMMARY.fullmatch(text.casefold()) is not None


def names_notes(name: str) -> bool:
    return any(_NOTES.fullmatch(word) for word in words(name))


def names_species(name: str) -> bool:
    return _SPECIES.fullmatch(" ".join(words(name))) is not None


def names_values(name: str) -> bool:
    return _VALUE.fullmatch(" ".join(words(name))) is not None
