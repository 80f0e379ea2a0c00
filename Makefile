# Every target resumes where it stopped. ARGS adds overrides, as in: make run ARGS="n_unroll=1"
PYTHON ?= python3
VENV ?= .venv
OUT ?= outputs
ARGS ?=
BIN = $(VENV)/bin
INSTALLED = $(VENV)/.installed
DEVELOPING = $(VENV)/.developing
DGNN = $(BIN)/dgnn
COMMON = "output_dir=$(OUT)" $(ARGS)
PAPER = paper-burgers paper-burgers-cost burgers paper-2a paper-2b paper-2c case-2a case-2b case-2c paper-verify

.PHONY: run install develop test test-all lint docs bench validate verify cylinder-model paper paper-quick model pareto generalisation ablation tgv3d $(PAPER)
.PHONY: model-2d general-box general-split general-long general-walls general-random general-tuning general-pareto
.PHONY: wake model-3d 3d-flows 3d-long 3d-vortex 3d-channel trained-blend unseen-mesh
.PHONY: paper-manual tuned-2a tuned-2b stable-2a steady-race steady-memory steady-gradient race-cylinder race-vortex race-drag
.NOTPARALLEL:

run: $(INSTALLED)
	$(DGNN) run $(COMMON)

install: $(INSTALLED)

develop: $(DEVELOPING)

# Compiling every installed module takes minutes. Python instead caches the few that are imported.
unexport PYTHONDONTWRITEBYTECODE
PIP_INSTALL = $(BIN)/pip install --quiet --no-compile --editable

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) .
	touch $@

$(DEVELOPING): pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) ".[dev]"
	touch $(INSTALLED) $@

PYTEST = $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: $(DEVELOPING)
	$(PYTEST) -m "not slow"

test-all: $(DEVELOPING)
	$(PYTEST)

lint: $(DEVELOPING)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Ruff, on the path, formats the signatures of the API reference.
docs: $(DEVELOPING)
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --site-dir "$(OUT)/manual"

bench: $(INSTALLED)
	$(DGNN) bench $(COMMON)

# They install PyFR with micromamba. race-drag shows why the two solvers report different drags.
race-cylinder race-vortex race-drag: race-%: $(INSTALLED)
	$(BIN)/python benchmarks/race_pyfr.py $* --set-up --folder "$(OUT)/pyfr" $(ARGS)

verify: $(INSTALLED)
	$(DGNN) verify report.name=$@ $(COMMON)

# Walls and far fields, against published values.
VALIDATION = $(OUT)/validation
STEADY = $(DGNN) steady $(1) "out=$(VALIDATION)/$(2).h5" $(COMMON)

validate: $(INSTALLED)
	$(DGNN) simulate equation=cavity order=5 t_end=60 "out=$(VALIDATION)/cavity.h5" $(COMMON)
	$(DGNN) simulate equation=cylinder order=4 t_end=60 equation.viscosity=0.025 initial.velocity=null \
		"out=$(VALIDATION)/cylinder-40.h5" $(COMMON)
	$(DGNN) simulate equation=cylinder order=5 t_end=100 "out=$(VALIDATION)/cylinder-100.h5" $(COMMON)
	$(call STEADY,equation=cavity order=5,cavity-steady)
	$(call STEADY,equation=cylinder order=4 equation.reynolds=40 initial.velocity=null,cylinder-40-steady)
	$(call STEADY,experiment=naca_laminar,naca-laminar)
	$(call STEADY,experiment=naca_transonic,naca-transonic)
	$(call STEADY,equation=flat_plate,flat-plate)
	for order in 2 3 4; do for across in 16 32; do \
		$(call STEADY,equation=bump order=$$order mesh.generator.across=$$across \
			mesh.generator.along=$$((3 * across)),bump-$$order-$$across) || exit 1; done; done
	$(call STEADY,equation=nozzle,nozzle)
	$(call STEADY,equation=sphere,sphere)
	$(BIN)/python benchmarks/check_validation.py "$(VALIDATION)"

steady-race steady-memory steady-gradient: steady-%: $(INSTALLED)
	$(BIN)/python benchmarks/study_steady.py $* $(COMMON)

cylinder-model: $(INSTALLED)
	$(DGNN) run experiment=cylinder_model report.name=$@ $(COMMON)

# The paper. Each sweep writes $(OUT)/reports/SWEEP, and `paper` makes one page of them, in $(OUT)/reports/paper.
REPRODUCE = $(BIN)/python benchmarks/reproduce_paper.py

paper: $(INSTALLED)
	$(REPRODUCE) all $(COMMON)

paper-quick:
	$(MAKE) paper OUT="$(OUT)/quick" ARGS="training.epochs=3 $(ARGS)"

paper-manual: $(INSTALLED)
	$(REPRODUCE) manual $(COMMON)

$(PAPER): $(INSTALLED)
	$(REPRODUCE) $@ $(if $(SEEDS),seed=$(SEEDS)) $(SWEEP_ARGS) $(COMMON)

tuned-2a tuned-2b stable-2a: $(INSTALLED)
	$(DGNN) report -m report.name=$@ experiment=$(subst -,_,$@) $(SWEEP_ARGS) $(COMMON)

# The shipped model, and the studies of it.
model: $(INSTALLED)
	$(DGNN) train experiment=dhit2d_general $(COMMON)

# The general models, and the studies of them. CONE is the path of HOHQMesh's abaqus_ice_cream_cone.inp, and
# AIRFOIL that of a mesh round a NACA 0012. ARGS=model=NAME studies another model.
model-2d model-3d: model-%: $(INSTALLED)
	$(BIN)/python scripts/train_in_rounds.py $* $(COMMON)

general-box general-split general-long general-walls general-random general-tuning: general-%: $(INSTALLED)
	$(BIN)/python benchmarks/study_general.py $* $(if $(CONE),"+cone=$(CONE)") $(if $(AIRFOIL),"+airfoil=$(AIRFOIL)") $(COMMON)

wake: $(INSTALLED)
	$(BIN)/python benchmarks/study_wake.py all $(ARGS)

GENERAL_PARETO = $(DGNN) pareto model=flow2d-p3-v2 threads=1 precision=float32 "pareto.backends=[native]" \
	"pareto.fluxes=[]" pareto.fast_scheme=false "pareto.orders=[2,3,4,5,6]" $(COMMON)
# No run has to land on a time before the last, which would cut its steps short.
AFTER = "pareto.times=[$(1)]" pareto.interval=$(1)
ON_GEOMETRY = $(GENERAL_PARETO) experiment=unseen_$(1) $(call AFTER,$(2)) "pareto.refine=[0,1]" report.name=$@-$(1)

general-pareto: $(INSTALLED)
	$(GENERAL_PARETO) equation=dhit2d pareto.flows=3 $(call AFTER,2) "pareto.elements=[16,24]" report.name=$@-box
	$(call ON_GEOMETRY,annulus,3)
	$(call ON_GEOMETRY,cylinder,5)
	$(call ON_GEOMETRY,step,8)
	$(call ON_GEOMETRY,bend,6)
	$(if $(CONE),$(call ON_GEOMETRY,cone,8) "mesh.file=$(CONE)" +boundaries.OuterCircle.type=farfield)

3d-flows 3d-long: 3d-%: $(INSTALLED)
	$(BIN)/python benchmarks/study_random_3d.py $* $(ARGS)

3d-vortex 3d-channel: 3d-%: $(INSTALLED)
	$(BIN)/python benchmarks/study_turbulence.py $* $(if $(DNS),"+dns=$(DNS)") $(COMMON)

trained-blend: $(INSTALLED)
	$(BIN)/python benchmarks/study_blend.py $(COMMON)

unseen-mesh: $(INSTALLED)
	$(BIN)/python -m dgnn.studies.unseen_mesh $(OUT)/unseen-mesh

pareto: $(INSTALLED)
	$(DGNN) pareto model=dhit2d-p3 threads=1 $(COMMON)

generalisation ablation: $(INSTALLED)
	$(BIN)/python benchmarks/study_model.py $@ $(COMMON)

tgv3d: $(INSTALLED)
	$(DGNN) pareto experiment=tgv3d threads=1 $(COMMON)
