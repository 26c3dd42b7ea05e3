"""Says in plain words why XML is not well-formed. libxml2's own message quotes the document, and is not passed on."""

from lxml import etree

from saml_operator.api.failure import Failure, Reason
from saml_operator.api.limits import Limits

_AMPERSAND = "an & must be written &amp;, in a URL too"
_CHARACTER = "it has a control character that XML does not allow; remove that"
_DECLARATION = (
    'its XML declaration is wrong or is not first; begin the file with <?xml version="1.0" encoding="UTF-8"?>'
)
_QUOTES = 'an attribute must be written name="value", with straight quotes and a space before it'
_CUT_OFF = "it ends before its elements are closed, so it was probably cut off; get all of it"
_COMMENT = "a comment is not closed, or has -- inside it"
_ADVICE = {
    "ERR_ENTITYREF_SEMICOL_MISSING": _AMPERSAND,
    "ERR_ENTITYREF_NO_NAME": _AMPERSAND,
    **dict.fromkeys(
        ("ERR_UNDECLARED_ENTITY", "WAR_UNDECLARED_ENTITY"),
        f"XML has no names like &nbsp;: write the character itself, and {_AMPERSAND}",
    ),
    **dict.fromkeys(
        ("ERR_INVALID_CHAR", "ERR_INVALID_CHARREF", "ERR_INVALID_HEX_CHARREF", "ERR_INVALID_DEC_CHARREF"), _CHARACTER
    ),
    "ERR_NAME_REQUIRED": "a name is missing, as after a bare & or <; write those as &amp; and &lt;",
    "ERR_LT_IN_ATTRIBUTE": "a < in an attribute must be written &lt;, or a closing quote is missing",
    "ERR_TAG_NAME_MISMATCH": "an end tag does not match the element that is open; close that first",
    **dict.fromkeys(
        ("ERR_TAG_NOT_FINISHED", "ERR_LTSLASH_REQUIRED", "ERR_ATTRIBUTE_NOT_FINISHED", "ERR_DOCUMENT_EMPTY"), _CUT_OFF
    ),
    "ERR_GT_REQUIRED": "a tag is not closed with >, or the document was cut off there",
    "ERR_DOCUMENT_END": "something follows the root element; remove it, or put both in an EntitiesDescriptor",
    **dict.fromkeys(("ERR_ATTRIBUTE_NOT_STARTED", "ERR_ATTRIBUTE_WITHOUT_VALUE", "ERR_SPACE_REQUIRED"), _QUOTES),
    **dict.fromkeys(
        ("ERR_ATTRIBUTE_REDEFINED", "NS_ERR_ATTRIBUTE_REDEFINED"), "an element has one attribute twice; remove one"
    ),
    "NS_ERR_UNDEFINED_NAMESPACE": "a prefix is not declared; add its xmlns: attribute to the root",
    **dict.fromkeys(
        ("NS_ERR_XML_NAMESPACE", "WAR_NS_URI", "NS_ERR_QNAME"),
        "a prefix or its xmlns: attribute is malformed; correct or remove it",
    ),
    **dict.fromkeys(("ERR_COMMENT_NOT_FINISHED", "ERR_HYPHEN_IN_COMMENT"), _COMMENT),
    **dict.fromkeys(
        ("ERR_CDATA_NOT_FINISHED", "ERR_MISPLACED_CDATA_END"),
        "a CDATA section is not closed, or a ]]> stands outside one",
    ),
    **dict.fromkeys(
        (
            "ERR_RESERVED_XML_NAME",
            "ERR_XMLDECL_NOT_FINISHED",
            "ERR_VERSION_MISSING",
            "ERR_UNKNOWN_VERSION",
            "ERR_STRING_NOT_STARTED",
            "ERR_STRING_NOT_CLOSED",
            "ERR_STANDALONE_VALUE",
        ),
        _DECLARATION,
    ),
}


def explain(error: etree.XMLSyntaxError, limits: Limits) -> Failure:
    line, column = error.position
    kind = next((name for name, code in vars(etree.ErrorTypes).items() if code == error.code), "")
    if "depth" in str(error.msg) and kind in ("ERR_RESOURCE_LIMIT", "ERR_INTERNAL_ERROR"):
        return limits.too_deep()
    if kind == "ERR_RESOURCE_LIMIT":
        return Failure(Reason.LIMIT_EXCEEDED, f"a value on line {line} is far larger than --max-entity-size")
    if kind == "ERR_INVALID_ENCODING":
        return Failure(Reason.INVALID_METADATA, f"line {line} is not UTF-8; save it as UTF-8 or declare its encoding")
    advice = _ADVICE.get(kind, "correct it there, or get all of it if it was cut off")
    return Failure(Reason.INVALID_METADATA, f"it is not well-formed XML at line {line}, column {column}: {advice}")
