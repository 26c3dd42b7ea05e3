import ast
from dataclasses import fields

from devtools.control_plane import ROOT
from saml_operator.controller.registrations.state import State


def test_only_its_own_file_assigns_to_a_state():
    names = {each.name for each in fields(State)}
    for file in (ROOT / "operator/saml_operator/controller").rglob("*.py"):
        nodes = (node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Attribute))
        assigned = {ast.unparse(node) for node in nodes if isinstance(node.ctx, ast.Store) and node.attr in names}
        assert {each for each in assigned if each.rpartition(".")[0] != "self"} == set(), file
