FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY agents agents
COPY coordinator coordinator
COPY primex primex
COPY primex_app primex_app
COPY topologies topologies
RUN python -m venv /venv
# More packages, such as a plugin that is installed as a module, or one that a plugin imports.
ARG PACKAGES=
RUN /venv/bin/pip install --no-cache-dir ".[metrics,mqtt]" $PACKAGES
# Only studies, figures and generators need these, and they are more than half of the size.
# Several targets need SciPy too, and `primex compose` then empties LEAVE_OUT.
ARG LEAVE_OUT=scipy
RUN /venv/bin/pip uninstall --yes $LEAVE_OUT matplotlib pillow fonttools contourpy kiwisolver pip

FROM python:3.12-slim
COPY --from=build /venv /venv
# A new named volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 primex && install -d -o primex -g primex -m 700 /keys && install -d -o primex -g primex /results
USER 10001
ENV PATH="/venv/bin:$PATH"
CMD ["primex", "--help"]
