"""The figures and claims of Park, Teo and Jeong, Phys. Rev. Research 7, 033097 (2025), redone.

Run ``python -m paper``. Only the public interface of :mod:`pl_espovm` is used.
"""
