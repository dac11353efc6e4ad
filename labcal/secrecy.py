"""Secrets in URLs: taking them from the environment, and keeping them out of everything that is stored or shown."""

import json
import os
import re
from collections.abc import Iterator
from urllib.parse import quote, unquote

from labcal.errors import InputError

HIDDEN = "***"

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SCHEME = r"\b[A-Za-z][A-Za-z0-9+.-]{0,30}://"
_SECRET_KEY = r"[?&]\w*(?:pass|password|token|key|secret)="

# People leave @, / and # in a password unescaped, so it runs to the last @. In host:5432/db?user=a@b there is none.
_PASSWORD = re.compile(rf"^({_SCHEME}[^:/]*:)(?!\d+/[^@]*\?)(.*)(?=@)", re.DOTALL)
_PARAMETER = re.compile(rf"({_SECRET_KEY})([^&]+)", re.IGNORECASE)
# In running text, a URL ends at a space or where the next URL begins, and a parameter also ends at punctuation.
_PASSWORD_IN_TEXT = re.compile(rf"({_SCHEME}[^\s:/]*:)((?:(?!://)\S)+)(?=@)")
_PARAMETER_IN_TEXT = re.compile(rf"({_SECRET_KEY})((?:\$\{{\w+\}}|[^\s&\"',\]}}]|,(?=\w))+)", re.IGNORECASE)
_URL_IN_COMMENT = re.compile(rf"(?<!\S)(#.*?{_SCHEME})[^\r\n]*")


def expand(url: str, key: str) -> str:
    """Replace each `${NAME}` in `url` by that environment variable. `key` names the setting in an error.

    A value that stands for a user name, a password or a parameter's value is percent-encoded. Anywhere else it may be
    several parts of the URL, such as a host with its port, and is used as it is.
    """

    def replacement(variable: re.Match[str]) -> str:
        value = os.environ.get(variable[1])
        if not value:
            raise InputError(f"`{key}` needs the environment variable {variable[1]}, which is not set.")
        before, after = url[: variable.start()], url[variable.end() :]
        if re.search(r"\?(.*&)?[^&=]*=[^&]*$", before):
            return _percent_encoded(value)
        if re.search(r"://[^/?]*$", before) and re.match(r"[^/?]*@", after):
            if before.endswith("://") and after.startswith("@"):  # it may be USER:PASSWORD
                return ":".join(map(_percent_encoded, value.split(":", 1)))
            return _percent_encoded(value)
        return value

    return _VARIABLE.sub(replacement, url)


def _percent_encoded(value: str) -> str:
    """If every % in the value begins a valid escape, the user has encoded it already, and it is not encoded twice."""
    decoded = unquote(value)
    already_encoded = not re.search(r"%(?![0-9A-Fa-f]{2})", value) and "\ufffd" not in decoded
    return quote(decoded if already_encoded else value, safe="", errors="surrogateescape")


def encode_password(url: str) -> str:
    """One whole URL with its password and its secret parameters percent-encoded."""
    return _PASSWORD.sub(_encode_value, _PARAMETER.sub(_encode_value, url))


def _encode_value(found: re.Match[str]) -> str:
    return found[1] + _percent_encoded(found[2])


def hide_url(url: str) -> str:
    """Keep only the scheme of a notification URL, because a service's token may be anywhere in the rest.

    A URL that takes all the rest from the environment holds no secret, and is returned unchanged.
    """
    scheme = re.match(_SCHEME, url)
    start = scheme[0] if scheme else ""
    literal = _VARIABLE.sub("", url.removeprefix(start))
    if re.search(r"\w", literal):
        return start + HIDDEN
    return url


def hide_password(url: str) -> str:
    """One whole URL without its password and its secret parameters, whatever characters they contain."""
    return _PASSWORD.sub(_hide_value, _PARAMETER.sub(_hide_value, url))


def scrub(text: str) -> str:
    """Remove the password of every URL in a message or a file.

    A bench file also loses its `notify` URLs and the URLs in its comments. It stays valid, with the same line numbers.
    """
    if "://" not in text:
        return text
    for start, end, hidden in sorted(set(_secret_scalars(text)), reverse=True):
        line_breaks = "\n" * text.count("\n", start, end)
        text = f"{text[:start]}{json.dumps(hidden, ensure_ascii=False)}{line_breaks}{text[end:]}"
    if "notify" in text or "mirror" in text:
        text = _URL_IN_COMMENT.sub(rf"\1{HIDDEN}", text)  # a line that was commented out still has a valid secret
    return _PARAMETER_IN_TEXT.sub(_hide_value, _PASSWORD_IN_TEXT.sub(_hide_value, text))


def _hide_value(found: re.Match[str]) -> str:
    before, value = found.groups()
    if _VARIABLE.fullmatch(value):
        return found[0]
    return before + HIDDEN


def _secret_scalars(text: str) -> Iterator[tuple[int, int, str]]:
    """For each `notify` or `mirror` URL of a bench file that holds a secret: its start, its end, and its replacement.

    Only the YAML parser knows where such a URL ends, because a password may contain spaces and commas.
    """
    if "notify" not in text and "mirror" not in text:
        return
    import yaml

    plain = text.replace("\u00a0", " ").replace("\u202f", " ")  # as the file's own reader does
    try:
        root = yaml.compose(plain, Loader=yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        return
    if not isinstance(root, yaml.MappingNode):
        return
    for key, value in root.value:
        if key.value not in ("notify", "mirror"):
            continue
        hide = hide_url if key.value == "notify" else hide_password
        for item in value.value if isinstance(value, yaml.SequenceNode) else [value]:
            if isinstance(item, yaml.ScalarNode) and "://" in item.value:
                url = item.value.strip()
                if hide(url) != url:
                    yield item.start_mark.index, item.end_mark.index, hide(url)
