"""HiRes as point sources plus extended light, after Magain, Courbin & Sohy (1998)."""
