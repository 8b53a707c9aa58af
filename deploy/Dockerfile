# One image for every role. From the top of the checkout:
#   docker build -f deploy/Dockerfile -t boxfleet .

# Any image with Python 3.11 or later as python3, and its venv module.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_FIND_LINKS=/wheels
RUN python3 -m venv /tools && python3 -m venv --without-pip /opt/boxfleet
COPY deploy/wheels /wheels
COPY deploy/image/requirements.py pyproject.toml /src/
RUN python3 /src/requirements.py /src/pyproject.toml > /requirements.txt \
 && if ls /wheels/*.whl > /dev/null 2>&1; then printf '[global]\nno-index = true\n' > /etc/pip.conf; fi \
 && /tools/bin/pip --python /opt/boxfleet/bin/python install --quiet --requirement /requirements.txt
COPY . /src
RUN /tools/bin/pip --python /opt/boxfleet/bin/python install --quiet --no-deps /src \
 && cp -r /src/deploy/image /opt/boxfleet/image \
 && chmod -R a+rX /opt/boxfleet/image \
 && install -d -o 10001 -g 10001 /empty/data

FROM ${BASE}
COPY --from=build /opt/boxfleet /opt/boxfleet
COPY --from=build --chown=10001:10001 /empty/data /data
ENV PATH=/opt/boxfleet/bin:/usr/local/bin:/usr/bin:/bin OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["boxfleet"]
CMD ["--help"]
