"""The kinds of tables that pmor takes: loads, densities, materials, node lists and maps. `tabular` parses them all."""
