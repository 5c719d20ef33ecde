"""Compute pipelines, cached in memory and on disk."""

import re
import struct
import threading
from collections.abc import Iterable, Mapping
from typing import Any

from ...core.arguments import checked_methods
from ...core.errors import DeviceError, OutOfMemoryError, ShaderError
from ...core.stored import as_call, kind_of
from ..plan.program import FIRST_OPERAND_BINDING, FLAGS_BINDING, SIZES_BINDING, Access, Shader
from . import debug_files
from .compiler import find_compiler
from .context import ClosedError, Context, Device, Scope, require_device
from .driver import DeviceLostError, Handle, vk
from .parallel import for_each

REQUIRE_FULL_SUBGROUPS = 2  # a VkPipelineShaderStageCreateFlagBits that the binding lacks
MATRIX_EXTENSION = b"SPV_KHR_cooperative_matrix"
_SUBGROUP_SIZE = re.compile(r"^#define SUBGROUP_SIZE (\d+)$", re.MULTILINE)


class PipelineError(ShaderError):
    """Some shaders did not compile."""

    def __init__(self, message: str, failures: Mapping[Shader, str] | None = None) -> None:
        super().__init__(message)
        self.failures = failures or {}


def _descriptor_types(shader: Shader) -> dict[int, int]:
    by_access = {
        Access.BUFFER: vk.DESCRIPTOR_TYPE_STORAGE_BUFFER,
        Access.TEXEL: vk.DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER,
        Access.STORAGE_TEXEL: vk.DESCRIPTOR_TYPE_STORAGE_TEXEL_BUFFER,
        Access.IMAGE: vk.DESCRIPTOR_TYPE_STORAGE_IMAGE,
    }
    types = {SIZES_BINDING: vk.DESCRIPTOR_TYPE_UNIFORM_BUFFER}
    if shader.flags:
        types[FLAGS_BINDING] = vk.DESCRIPTOR_TYPE_STORAGE_TEXEL_BUFFER
    return types | {index: by_access[access] for index, access in enumerate(shader.accesses, FIRST_OPERAND_BINDING)}


def _subgroup_size(context: Context, shader: Shader, spirv: bytes) -> int:
    """Return the size of the full subgroups that a kernel counts on, or 0 if any will do."""
    if stated := _SUBGROUP_SIZE.search(shader.source):
        return int(stated[1])
    if MATRIX_EXTENSION in spirv:
        return context.capabilities.matrix_subgroup_size
    return context.info.capabilities.subgroup_size if shader.subgroups else 0


class Pipeline:
    """Lives as long as a cache or a recording refers to it."""

    def __init__(self, context: Context, shader: Shader, spirv: bytes, driver_cache: Handle) -> None:
        self.spirv = spirv
        self.descriptor_types = _descriptor_types(shader)  # by binding
        self._scope = Scope(context)
        try:
            self._create_layouts()
            with Scope(context) as temporary:
                words = vk.ffi.from_buffer("uint32_t[]", spirv)
                module = temporary.create("ShaderModule", codeSize=len(spirv), pCode=words)
                self.handle = self._create(shader, module, driver_cache)
        except BaseException:
            self._scope.close()
            raise

    def _create_layouts(self) -> None:
        compute = vk.SHADER_STAGE_COMPUTE_BIT
        bindings = [(binding, kind, 1, compute) for binding, kind in self.descriptor_types.items()]
        self.set_layout = self._scope.create("DescriptorSetLayout", bindingCount=len(bindings), pBindings=bindings)
        self.layout = self._scope.create(
            "PipelineLayout",
            setLayoutCount=1,
            pSetLayouts=[self.set_layout],
            pushConstantRangeCount=1,
            pPushConstantRanges=[(compute, 0, 4)],
        )

    def _create(self, shader: Shader, module: Handle, driver_cache: Handle) -> Handle:
        context, count = self._scope.context, len(shader.constants)
        constants = vk.struct(
            "SpecializationInfo",
            mapEntryCount=count,
            pMapEntries=[(index, 4 * index, 4) for index in range(count)],
            dataSize=4 * count,
            pData=struct.pack(f"={count}I", *(value & 0xFFFFFFFF for value in shader.constants)),
        )
        size, sizes = _subgroup_size(context, shader, self.spirv), context.info.capabilities.subgroup_sizes
        full = size in sizes
        required_size = vk.NULL
        if full and len(sizes) > 1:
            required_size = vk.struct("PipelineShaderStageRequiredSubgroupSizeCreateInfo", requiredSubgroupSize=size)
        stage = vk.struct(
            "PipelineShaderStageCreateInfo",
            pNext=required_size,
            flags=REQUIRE_FULL_SUBGROUPS if full else 0,
            stage=vk.SHADER_STAGE_COMPUTE_BIT,
            module=module,
            pName=b"main",
            pSpecializationInfo=constants,
        )
        info = vk.struct("ComputePipelineCreateInfo", stage=stage[0], layout=self.layout, basePipelineIndex=-1)
        handle = vk.output("VkPipeline", vk.CreateComputePipelines, context.handle, driver_cache, 1, info, vk.NULL)
        if not handle:
            raise ShaderError("the driver gave no pipeline")
        return self._scope.adopt("Pipeline", handle)


@checked_methods
class PipelineCache:
    """The pipelines of one device. Every Net uses its device's own, unless `opt.pipeline_cache` names another."""

    def __init__(self, vkdev: Device) -> None:
        require_device(vkdev)
        self.vkdev = vkdev
        self._lock = threading.Lock()
        self._context: Context | None = None
        self._pipelines: dict[Shader, Pipeline] = {}
        self._spirv: dict[str, bytes] = {}  # by source; it outlives a lost device

    def size(self) -> int:
        return len(self._pipelines) if self._context and not self._context.closed else 0

    def clear(self) -> None:
        """Forget the pipelines. Those that a Net still uses are destroyed when it is done with them."""
        self._pipelines, self._spirv = {}, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return as_call(kind_of(type(self)), self.vkdev)

    def unseen(self, shaders: Iterable[Shader]) -> set[Shader]:
        """Return the shaders that no process has compiled with this cache folder."""
        new = {shader for shader in shaders if shader.source not in self._spirv}
        if not new:
            return new
        compiler, environment = find_compiler(), self._environment()
        return {shader for shader in new if not compiler.has_cached(shader.source, environment)}

    def _environment(self) -> str:
        return "vulkan1.1" if self.vkdev.capabilities.subgroup_operations else "vulkan1.0"

    def get(self, context: Context, shaders: Iterable[Shader]) -> dict[Shader, Pipeline]:
        """Return each shader's pipeline, or raise a PipelineError that names all that failed."""
        wanted = dict.fromkeys(shaders)
        with self._lock:
            if context is not self._context:
                self._context, self._pipelines = context, {}
            pipelines = self._pipelines
            if missing := [shader for shader in wanted if shader not in pipelines]:
                self._create(context, missing, pipelines)
            return {shader: pipelines[shader] for shader in wanted}

    def _create(self, context: Context, shaders: list[Shader], pipelines: dict[Shader, Pipeline]) -> None:
        for shader in shaders if context.switches.kernels else ():
            debug_files.write_kernel(shader)
        spirv = self._spirv
        failures: dict[Shader, str] = {}
        if sources := {shader.source: shader.name for shader in shaders if shader.source not in spirv}:
            for source, result in find_compiler().compile(sources, self._environment()).items():
                if isinstance(result, bytes):
                    spirv[source] = result
                else:
                    failures.update((shader, str(result)) for shader in shaders if shader.source == source)

        def create(shader: Shader) -> None:
            try:
                with context:
                    pipelines[shader] = Pipeline(context, shader, spirv[shader.source], driver_cache.handle)
            except (OutOfMemoryError, DeviceLostError, ClosedError):
                raise
            except DeviceError as error:
                failures[shader] = f"the driver cannot compile {shader.name}: {error}"

        driver_cache = context.driver_cache()
        for_each(create, (shader for shader in shaders if shader not in failures))
        driver_cache.save()
        if failures:
            raise PipelineError(next(iter(failures.values())), failures)
