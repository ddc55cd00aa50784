# BUILD=mpich, openmpi or wheel picks a DOLFINx, in an environment of its own.
VENV := .venv$(if $(BUILD),-$(BUILD))
# Open MPI refuses to run as root, or on more ranks than cores, unless told.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

PY := $(VENV)/bin/python
MPIRUN := $(VENV)/bin/mpirun

.PHONY: demo quick test lint docs pictures bench

demo: $(VENV)/.plot
	$(PY) demos/cahn_hilliard.py

# A cross-section of the tests on one rank, from each layer of the package.
QUICK := test_errors.py test_dirichlet.py test_losses.py test_interconnection.py test_start.py \
	test_stepping.py test_policy.py test_pod.py test_docs.py \
	test_paper.py::test_circuit_table_as_matrix_model \
	test_paper.py::test_cahn_hilliard_table \
	test_paper.py::test_doubly_nonlinear_table \
	test_slab.py::test_jacobian_matches_finite_differences \
	test_slab.py::test_solves_of_spatial_size_agree_with_the_assembled_slab \
	test_slab.py::test_iterative_path_gives_the_direct_result \
	test_adaptivity.py::test_stiff_problem_takes_steps_of_the_slow_scale \
	test_damping.py::test_order_at_the_nodes \
	test_energies.py::test_solitons_keep_energy_norm_and_height_through_collisions \
	test_reduction.py::test_cahn_hilliard_with_few_modes_balances_and_converges \
	test_hyperreduction.py::test_changed_constant_takes_effect \
	test_checkpoints.py::test_released_files_still_open \
	test_output.py::test_xdmf

quick: $(VENV)/.test
	$(PY) -m pytest -q -m "not starts_mpirun" $(addprefix tests/,$(QUICK))

# In three parts, since the tests' meshes would use up most of the 2,048 communicators of MPICH.
ON_TWO_RANKS := $(MPIRUN) -n 2 $(PY) -m pytest -q -m "parallel and not three_ranks"

# The tests on one rank run two at a time, but for those that need both cores themselves.
# MPICH's throttle keeps three ranks on two cores from spinning in each other's way.
test: $(VENV)/.test
	$(PY) -m pytest -q -n 2 --dist worksteal -m "not starts_mpirun"
	$(PY) -m pytest -q -m starts_mpirun
	$(ON_TWO_RANKS) tests/test_[a-g]*.py
	$(ON_TWO_RANKS) tests/test_[h-r]*.py
	$(ON_TWO_RANKS) tests/test_[s-z]*.py
	MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 $(MPIRUN) -n 3 $(PY) -m pytest -q -m three_ranks

lint: $(VENV)/.lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

docs: $(VENV)/.docs
	rm -rf build/site
	$(PY) -m sphinx -q -E -W --keep-going -c docs/site -d build/doctrees . build/site

pictures: $(VENV)/.plot
	$(PY) tools/pictures.py $(DEMOS)

bench: $(VENV)/.bench
	$(PY) benchmarks/run.py $(CASES)

$(VENV)/.%: pyproject.toml environment.yml tools/setup.sh
	tools/setup.sh $* $(VENV) $(BUILD)
	touch $@
