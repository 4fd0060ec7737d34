"""The names of the settings of CVXPY, and of diffcp, SCS, ECOS, Clarabel, Moreau and MPAX."""

TOLERANCES = {
    "eps": ("rtol", "atol"),
    "eps_rel": ("rtol",),
    "eps_abs": ("atol",),
    "feastol": ("rtol", "atol"),
    "reltol": ("rtol",),
    "abstol": ("atol",),
    "tol_feas": ("rtol", "atol"),
    "tol_gap_rel": ("rtol",),
    "tol_gap_abs": ("atol",),
    "primal_tol": ("rtol", "atol"),
    "dual_tol": ("rtol", "atol"),
}
LIMITS = ("max_iters", "max_iter", "iteration_limit", "iter_limit")
GROUPS = ("ipm_settings", "active_set_settings")  # Moreau's settings within settings
TRANSLATED = ("diff_method", "diff_smoothing_mu", "raise_on_error")

# These say how to work, not what to return.
_CVXPY = "bibtex canon_backend enforce_dpp ignore_dpp requires_grad solver_verbose use_quad_obj"
_DIFFCP = "derivative_kwargs mode n_jobs_backward n_jobs_forward solve_method verbose warm_start warm_starts"
_SCS = """
    acceleration_interval acceleration_lookback acceleration_regularization acceleration_relaxation
    acceleration_type_1 adaptive_diag_scale adaptive_scale alpha cg_rate cudss eps_infeas gpu linear_solver
    log_csv_filename mkl normalize rho_x scale time_limit_secs use_indirect write_data_filename
"""
_ECOS = "abstol_inacc feastol_inacc nitref reltol_inacc"
_CLARABEL = """
    chordal_decomposition_compact chordal_decomposition_complete_dual chordal_decomposition_enable
    chordal_decomposition_merge_method direct_kkt_solver direct_solve_method dynamic_regularization_delta
    dynamic_regularization_enable dynamic_regularization_eps equilibrate_enable equilibrate_max_iter
    equilibrate_max_scaling equilibrate_min_scaling input_sparse_dropzeros iterative_refinement_abstol
    iterative_refinement_enable iterative_refinement_max_iter iterative_refinement_reltol
    iterative_refinement_stop_ratio linesearch_backtrack_step max_step_fraction max_threads
    min_switch_step_length min_terminate_step_length pardiso_iparm pardiso_verbose presolve_enable
    reduced_tol_feas reduced_tol_gap_abs reduced_tol_gap_rel reduced_tol_infeas_abs reduced_tol_infeas_rel
    reduced_tol_ktratio static_regularization_constant static_regularization_enable
    static_regularization_proportional time_limit tol_infeas_abs tol_infeas_rel tol_ktratio
"""
_MOREAU = """
    auto_tune batch_size cudss_ir_steps cudss_pivot_enable cycle_tol device device_id
    diff_smoothing_step_factor enable_grad fval_bound max_lu_nnz pivot_tol progress_tol warm_start_no_retry
    yolo yolo_num_iters zero_tol
"""
_MPAX = """
    adaptive_step_size adaptive_step_size_growth_exponent adaptive_step_size_limit_coef
    adaptive_step_size_reduction_exponent algorithm artificial_restart_threshold debug display_frequency
    eps_dual_infeasible eps_feas_polish eps_primal_infeasible feasibility_polishing infeasibility_detection
    initial_dual_solution initial_primal_solution jit l2_norm_rescaling l_inf_ruiz_iterations
    necessary_reduction_for_restart optimality_norm pock_chambolle_alpha primal_importance
    primal_weight_update_smoothing restart_frequency_if_fixed restart_scheme restart_to_current_metric
    scale_invariant_initial_primal_weight sufficient_reduction_for_restart termination_evaluation_frequency
    unroll
"""
IGNORED = frozenset(" ".join([_CVXPY, _DIFFCP, _SCS, _ECOS, _CLARABEL, _MOREAU, _MPAX]).split())
