"""Declares the source roots and the cffi extension; pyproject.toml holds the rest."""

from setuptools import find_packages, setup

ROOTS = ("bindings", "sdk", "integrations", "benchmarks")
FOLDERS = {
    package: f"{root}/{package.replace('.', '/')}"
    for root in ROOTS
    for package in find_packages(root)
}

setup(
    packages=list(FOLDERS),
    package_dir={package: folder for package, folder in FOLDERS.items() if "." not in package},
    package_data={"": ["py.typed", "*.pyi", "**/*.c", "**/*.h", "**/*.java"]},
    cffi_modules=["bindings/build_norm.py:ffi"],
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
