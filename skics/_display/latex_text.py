"""Write any text for pdflatex, with no package: each character that is not plain as a command."""

import re
import unicodedata

from skics._core.messages import listing, warn
from skics._display.text import FIXED_SPACE


def _in_t1(command: str) -> str:
    """The default fonts lack this letter, but LaTeX always has those of the T1 encoding too."""
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}"


def _pairs(text: str) -> dict[str, str]:
    """Read a list of characters, each followed at once by the name of its command."""
    return {entry[0]: entry[1:] for entry in text.split()}


_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu "
    "µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma "
    "ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ∆Delta"
)
_MATHEMATICS = (
    "×times ÷div ±pm ∓mp ≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ∼sim ≃simeq ≡equiv ≪ll ≫gg ∝propto "
    "∞infty √surd ✓surd ∑Sigma ∂partial ∈in ∩cap ∪cup ·cdot ⋅cdot ∗ast →rightarrow ←leftarrow "
    "↑uparrow ↓downarrow ↔leftrightarrow ⇒Rightarrow ℓell ¬neg"
)
_SYMBOLS = (
    "\\textbackslash ~textasciitilde ^textasciicircum <textless >textgreater |textbar "
    "`textasciigrave °textdegree ‰textperthousand †dag ‡ddag §S ¶P ©copyright ®textregistered "
    "™texttrademark €texteuro £pounds ¥textyen ¢textcent ½textonehalf ¼textonequarter "
    "¾textthreequarters –textendash —textemdash ‘textquoteleft ’textquoteright “textquotedblleft "
    "”textquotedblright …ldots •textbullet ¡textexclamdown ¿textquestiondown ßss æae ÆAE œoe ŒOE "
    "øo ØO łl ŁL ıi"
)
_OF_T1 = '"textquotedbl «guillemotleft »guillemotright „quotedblbase ðdh ÐDH þth ÞTH đdj ĐDJ ŋng'
_COMMANDS = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: rf"$\{name}$" for mark, name in _pairs(f"{_GREEK} {_MATHEMATICS}").items()},
    **{mark: rf"\{name}{{}}" for mark, name in _pairs(_SYMBOLS).items()},
    **{mark: _in_t1(f"\\{name}") for mark, name in _pairs(_OF_T1).items()},
    # These Greek letters look like Latin ones, and so have no commands.
    **_pairs("ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX οo ‐- ⁄/ ′$'$ −$-$"),
    # After the end of a row, these would be read as options of the line break.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    FIXED_SPACE: "~",
}
_ACCENTS = _pairs(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv "
    "\u0323d \u0326textcommabelow \u0327c \u0328k"
)
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def escaped(text: str) -> str:
    """Return LaTeX that prints the text."""
    parts: list[str] = []
    for mark in unicodedata.normalize("NFC", text):
        if mark in _ACCENTS and parts:  # as in x with a bar, which has no character of its own
            parts[-1] = _accented(parts[-1], mark)
        else:
            parts.append(_command(mark) or _stand_in(mark))
    # Ligatures would turn two hyphens into a dash, and two apostrophes into a quotation mark.
    text = re.sub(r"([-'])(?=\1)", r"\1{}", "".join(parts))
    return text.replace(f" {_COMMANDS['~']} ", r" $\sim$ ")  # as in a formula


def warn_of_unknown(texts: list[str]) -> None:
    """Warn of the characters that pdflatex cannot print."""
    marks = dict.fromkeys(unicodedata.normalize("NFC", "".join(texts)))
    if unknown := [mark for mark in marks if mark not in _ACCENTS and not _command(mark)]:
        warn(
            f"pdflatex has no command for {listing(unknown)}, and will print their code points. "
            "Give those names other labels, or compile with XeLaTeX and a font that has them.",
            UserWarning,
        )


def _command(mark: str) -> str | None:
    if mark in _COMMANDS:
        return _COMMANDS[mark]
    if mark.isspace() or unicodedata.category(mark) in ("Cc", "Cf"):
        return " " if mark.isspace() else "{}"
    if mark.isascii():
        return mark
    base, *others = list(unicodedata.normalize("NFKD", mark))
    if base == mark or not (text := _command(base)):
        return None
    for other in others:
        if other not in _ACCENTS and not _command(other):
            return None
        text = _accented(text, other) if other in _ACCENTS else f"{text}{_command(other)}"
    script = _SCRIPTS.get(unicodedata.decomposition(mark).partition(" ")[0])
    return text if script is None else rf"\{script}{{{text}}}"


def _accented(text: str, accent: str) -> str:
    command = rf"\{_ACCENTS[accent]}{{{text}}}"
    return _in_t1(command) if _ACCENTS[accent] == "k" else command


def _stand_in(mark: str) -> str:
    """Return the character itself for the engines that read Unicode, and else its code point."""
    return rf"\ifdefined\Umathchar {mark}\else{{[U+{ord(mark):04X}]}}\fi{{}}"
