# For macOS and Linux on Arm, where PyPI has no runtime for the CPU. In a clone:
#     conda env create -f environment.yml
name: clresample
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - numpy>=1.26
  - pyopencl>=2025.1
  - pocl
  - c-compiler # for its linker, which PoCL runs
  - pip
  - pip:
      - .
