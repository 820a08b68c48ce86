"""Linear SPICE netlists. Each word is understood, or is known to leave a linear network alone, or is refused.

| Module | Job |
| --- | --- |
| `cards` | One card, split into words and name=value pairs |
| `files` | From files to cards: comments, continuation lines, includes and libraries |
| `deck` | The dot cards: subcircuits, parameters, models and options |
| `numbers`, `expressions`, `scope` | From a word to a number, or to a function of s |
| `passives`, `sources`, `controlled` | What each kind of element card means |
| `network`, `instance`, `expansion` | The flat network, and how subcircuit calls are expanded into it |
| `ground` | Which nodes are the reference |
| `unknowns`, `nodal` | The equations, and `netlist_problem`, which joins all of this |
"""
