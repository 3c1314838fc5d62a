"""The bundled models. `sde: {name: x}` in a job calls the function x in the file x.py here."""
