"""Compute pipelines, cached in memory and on disk."""

import struct
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ...core.errors import DeviceError, OutOfMemoryError, ShaderError, UsageError
from ...core.stored import as_call, kind_of
from ..plan.program import FIRST_OPERAND_BINDING, FLAGS_BINDING, SIZES_BINDING, Access, Shader
from . import disk_cache
from .compiler import find_compiler
from .context import ClosedError, Context, Scope
from .driver import DeviceLostError, Handle, Status, vk
from .parallel import for_each

if TYPE_CHECKING:
    from .device import VulkanDevice

LARGEST_DRIVER_CACHE = 64 << 20
REQUIRE_FULL_SUBGROUPS = 2  # a VkPipelineShaderStageCreateFlagBits that the binding lacks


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
        required_size = vk.NULL
        if shader.subgroups and context.info.pins_subgroup_size:
            required_size = vk.struct(
                "PipelineShaderStageRequiredSubgroupSizeCreateInfo",
                requiredSubgroupSize=context.info.capabilities.subgroup_size,
            )
        full = shader.subgroups and "computeFullSubgroups" in context.info.features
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


class PipelineCache:
    """The pipelines of one device. Every Net uses its device's own, unless `opt.pipeline_cache` names another."""

    def __init__(self, vkdev: "VulkanDevice") -> None:
        if not hasattr(vkdev, "context"):
            raise UsageError(f"a PipelineCache takes a VulkanDevice, not {type(vkdev).__name__}")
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

        driver_cache = _DriverCache(context)
        for_each(create, (shader for shader in shaders if shader not in failures))
        driver_cache.save()
        if failures:
            raise PipelineError(next(iter(failures.values())), failures)


class _DriverCache:
    """A VkPipelineCache that starts from the disk and goes back there."""

    def __init__(self, context: Context) -> None:
        self._scope = Scope(context)
        self._name = f"pipelines/{context.info.capabilities.identity}"
        self._stored = disk_cache.load(self._name) or b""
        # Drivers should refuse another's data, but some crash on it.
        info = context.info
        owner = struct.pack("<II", info.vendor_id(), info.device_id()) + info.pipeline_cache_uuid()
        if self._stored[8:32] != owner or len(self._stored) > LARGEST_DRIVER_CACHE:
            self._stored = b""
        self.handle = self._scope.create("PipelineCache", initialDataSize=len(self._stored), pInitialData=self._stored)

    def save(self) -> None:
        device, size = self._scope.context.handle, vk.array("size_t", 1)
        with self._scope, suppress(OutOfMemoryError):
            vk.GetPipelineCacheData(device, self.handle, size, vk.NULL)
            data = vk.array("char", size[0])
            complete = vk.GetPipelineCacheData(device, self.handle, size, data) == Status.SUCCESS
            if complete and (payload := vk.ffi.buffer(data, size[0])[:]) != self._stored:
                disk_cache.store(self._name, payload)
