"""Fails unless each example in an OpenAPI document fits its schema. Usage: check_examples.py FILE"""

import json
import sys
from pathlib import Path

import jsonschema_rs


def find_examples(node, place):
    """Yields the place, the schema and the value of each example."""
    if isinstance(node, dict):
        if "example" in node and "schema" in node:
            yield place, node["schema"], node["example"]
            return
        for example in node.get("examples", []):
            yield place, node, example
        children = node.items()
    else:
        children = enumerate(node) if isinstance(node, list) else []
    for name, child in children:
        yield from find_examples(child, f"{place} {name}")


document = json.loads(Path(sys.argv[1]).read_text())
examples = list(find_examples(document, ""))
faults = []
for place, schema, example in examples:
    # With the components beside it, the schema's references resolve.
    whole = {**schema, "components": document["components"]}
    validator = jsonschema_rs.Draft202012Validator(whole, validate_formats=True)
    faults += [f"{place}: {error.instance_path}: {error.message}" for error in validator.iter_errors(example)]
if faults or not examples:
    sys.exit("\n".join(faults) or "The document has no example.")
print(f"{len(examples)} examples fit their schemas.")
