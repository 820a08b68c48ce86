"""The one reader of tables that people type or export: their cells, headers, units and roles."""
