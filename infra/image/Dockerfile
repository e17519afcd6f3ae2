# From the repository's root: docker build -f infra/image/Dockerfile --target worker -t sketchfit .
ARG BEAM=2.77.0
# Only the target `template` needs this: Google's Flex Template launcher for Python 3.11.
ARG LAUNCHER=scratch

FROM apache/beam_python3.11_sdk:${BEAM} AS wheel
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY infra/wheel.py infra/
COPY pipeline pipeline
COPY sketchfit sketchfit
COPY transforms transforms
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheel .

FROM apache/beam_python3.11_sdk:${BEAM} AS worker
ARG BEAM
RUN --mount=from=wheel,source=/wheel,target=/wheel \
    pip install --no-cache-dir "apache-beam==${BEAM}" "$(echo /wheel/*.whl)[kafka,gcp,s3,delta,iceberg,report]"
# Numba reuses compiled code only on the same kind of processor, so name one that builder and workers share.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/opt/sketchfit/kernels
# Runners start a process for each core.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Nothing is installed at run time, so workers need no virtual environment of their own.
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
COPY infra/image/compile_kernels.py /opt/sketchfit/
RUN python /opt/sketchfit/compile_kernels.py

# hadolint ignore=DL3006
FROM ${LAUNCHER} AS launcher

FROM worker AS template
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher
COPY infra/dataflow/launch.py /opt/sketchfit/
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/opt/sketchfit/launch.py
ENTRYPOINT ["/opt/google/dataflow/python_template_launcher"]
