// The parts of the API's documents that the page uses. /openapi.json has them whole.

type Fields = Record<string, unknown>;
type Problem = { detail: string; code?: string; pointer?: string; status?: number };

type Term = Fields & { function: string; structure?: string };
type FunctionDefinition = {
  label: string;
  fields: string[];
  takes_structure: boolean;
  unit: string | null;
  hard_limit: string | null;
  may_be_concave: boolean;
  is_always_concave: boolean;
  role: string;
};
type Goal = Fields & { structure: string; goal: string };
type Model = Fields & {
  goals?: Goal[];
  objectives?: Term[];
  constraints?: Term[];
  structures?: Fields;
  prescription?: number | Record<string, number>;
  goals_first?: boolean;
  delivery?: { technique: string } | null;
  beams?: Fields;
  pareto?: Fields;
  beam_selection?: { count?: unknown };
  rbe?: { model: string };
  start_from?: string;
};

type Warning = Fields & { code: string };
type HotSpot = Warning &
  Record<"dose" | "limit" | "voxels", number> & {
    structure?: string;
    position_mm?: number[];
    scenario?: number;
  };
type Warnings = { warnings: string[]; warning_details?: Warning[] };

type Case = Warnings & {
  id: string;
  name: string | null;
  voxels: number;
  beamlets: number;
  structures: Record<string, number>;
  scenarios: number;
  has_grid: boolean;
  has_model: boolean;
  has_ct?: boolean;
  matrices?: string[];
  files: { name: string; bytes: number }[];
  created_at: string;
};
type Grid = { shape_zyx: number[]; spacing_mm: number[]; origin_mm?: number[]; voxel_of_row: number[] };
type Anatomy = { geometry: Geometry; structures?: Record<string, number[]>; hounsfield_units?: number[] };
type Beamlets = {
  beam: number[];
  x_mm: number[];
  y_mm: number[];
  width_mm: number;
  widths_mm?: number[];
  gantry_degrees: number[];
};
type Geometry = { grid?: Grid; beamlets?: Beamlets };

type Progress = {
  level: number;
  levels: number;
  iteration: number;
  objective: number | null;
  lower_bound: number | null;
  violation: number;
  seconds: number;
  working_on?: string;
};
type Job = {
  id: string;
  name: string | null;
  case_id: string | null;
  status: "queued" | "running" | "succeeded" | "failed" | "cancelled";
  outcome: string | null;
  progress: Progress | null;
  error: Problem | null;
  cancel_requested: boolean;
  created_at: string;
};
type JobWithModel = Job & { model: Model };
type Listing<T> = { items: T[]; next: number | null };

type GoalResult = {
  structure: string;
  goal: string;
  priority: number;
  value: number;
  quantity?: string;
  worst?: number;
  voxelwise?: { value: number; pass: boolean };
  limit: number;
  unit: string;
  pass: boolean;
  verdict?: "met" | "acceptable" | "missed";
  reason?: string;
  out_of_reach?: boolean;
  is_at_least: boolean;
  dose: number;
  volume?: number;
};
type Statistics = Record<"min" | "mean" | "max" | "D2" | "D50" | "D95", number> & {
  volume_cc?: number;
  conformity?: number;
  dose_averaged_let?: number;
};
type Quality = {
  conformity: number;
  hottest_outside_targets?: number;
  gradient_index?: number;
  prescriptions: Record<string, number>;
};
type Dvh = {
  dose: number[];
  structures: Record<string, number[]>;
  bands?: Record<string, { low: number[]; high: number[] }>;
  least_dose?: Record<string, number[]>;
  greatest_dose?: Record<string, number[]>;
};

/** What is drawn of a plan, or of a blend of plans. */
type Plan = {
  fluence: number[];
  structures: Record<string, Statistics>;
  quality?: Quality;
  goals: GoalResult[];
  dvh: Dvh;
  dose?: ArrayLike<number>;
};
type Blend = Plan & { weights: number[] };
type Field = {
  gantry_degrees: number;
  mu: number;
  x_jaws_mm: number[] | null;
  y_jaws_mm: number[];
  leaf_edges_mm: number[];
  first_leaf: number;
  control_points: { mu: number; gantry_degrees?: number; left_mm: number[]; right_mm: number[] }[];
};

type Arc = {
  from: number;
  to: number;
  direction: string;
  mu: number;
  seconds: number;
  modulation_complexity_score: number;
  edge_metric_per_mm: number;
  small_aperture_score: number;
};
type BeamSelection = {
  beams: number[];
  gantry_degrees?: number[];
  outcome_with_these_beams: string;
  objective_over_bound?: number;
};

type Layer = { energy_mev: number; x_mm: number[]; y_mm: number[]; mu: number[] };
type SpotBeam = { beam: number; gantry_degrees: number; mu: number; layers: Layer[] };

type Delivery = {
  technique: "sliding_window" | "step_and_shoot" | "vmat" | "spot_scanning";
  radiation?: string;
  spots?: number;
  layers?: number;
  min_spot_mu?: number;
  spot_beams?: SpotBeam[];
  arcs?: Arc[];
  machine?: { name: string };
  mu: number;
  is_calibrated: boolean;
  seconds: number;
  segments: number;
  unconfirmed: string[];
  beams: Field[];
  objective_over_bound?: number;
  ideal: { dvh: Dvh; goals: GoalResult[] };
};

type Result = Omit<Plan, "dvh"> &
  Warnings & {
    outcome: "optimal" | "feasible" | "infeasible" | "unresolved";
    stop_reason: string;
    levels: {
      priority: number;
      objective: number | null;
      lower_bound: number | null;
      gap: number | null;
      leans_on_tolerance?: boolean;
    }[];
    trade_offs?: string[];
    rbe?: number;
    physical_dose?: Record<string, Statistics>;
    least_dose?: Record<string, Statistics>;
    greatest_dose?: Record<string, Statistics>;
    constraints: { violation: number; met: boolean }[];
    conflict?: number[];
    beam_selection?: BeamSelection;
    delivery?: Delivery;
    give_way?: { constraints: number[]; total: number; least_total: number };
    front?: { plans: { objectives: number[]; outcome: string }[] };
    fractions?: number;
    work: { seconds: number };
    model: Model;
    version: string;
  };

type Line = { points: number[][]; colour: string; dash?: string; width?: number; fill?: boolean };
type Pen = { colour: string; dash: string };
