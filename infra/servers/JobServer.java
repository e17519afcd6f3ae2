import java.io.IOException;
import java.net.InetSocketAddress;
import java.util.List;
import org.apache.beam.model.pipeline.v1.Endpoints.ApiServiceDescriptor;
import org.apache.beam.model.pipeline.v1.RunnerApi.Pipeline;
import org.apache.beam.runners.flink.FlinkJobInvoker;
import org.apache.beam.runners.flink.FlinkJobServerDriver;
import org.apache.beam.runners.flink.FlinkJobServerDriver.FlinkServerConfiguration;
import org.apache.beam.runners.flink.FlinkPipelineOptions;
import org.apache.beam.runners.flink.FlinkPipelineRunner;
import org.apache.beam.runners.fnexecution.artifact.ArtifactRetrievalService;
import org.apache.beam.runners.jobsubmission.JobInvocation;
import org.apache.beam.runners.jobsubmission.JobServerDriver;
import org.apache.beam.runners.jobsubmission.PortablePipelineRunner;
import org.apache.beam.sdk.expansion.service.ExpansionService;
import org.apache.beam.sdk.fn.server.ServerFactory;
import org.apache.beam.sdk.io.FileSystems;
import org.apache.beam.sdk.options.PipelineOptionsFactory;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.BindableService;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.Server;
import org.apache.beam.vendor.grpc.v1p69p0.io.grpc.netty.NettyServerBuilder;
import org.apache.beam.vendor.guava.v32_1_2_jre.com.google.common.util.concurrent.ListeningExecutorService;

/**
 * Beam's job server for Flink, on loopback. The stock one listens on every interface whatever --job-host says, and
 * runs the code of whoever connects.
 */
public class JobServer extends JobServerDriver {
  public static void main(String[] args) throws IOException {
    FileSystems.setDefaultPipelineOptions(PipelineOptionsFactory.create());
    FlinkServerConfiguration config = FlinkJobServerDriver.parseArgs(args);
    startExpansionService(config.getHost(), Integer.getInteger("expansion.port"));
    new JobServer(config).run();
  }

  /** Serves Beam's Java transforms to Python jobs. They run inside the task manager, so they need no Docker. */
  static void startExpansionService(String host, int port) throws IOException {
    BindableService expansion = new ExpansionService(new String[] {"--defaultEnvironmentType=EMBEDDED"});
    new Bound(host, port).create(List.of(expansion, new ArtifactRetrievalService()), null);
  }

  JobServer(FlinkServerConfiguration config) {
    super(config, new Bound(config.getHost(), config.getPort()), new Bound(config.getHost(), config.getArtifactPort()),
        () -> new WithoutUpload(config));
  }

  static class Bound extends ServerFactory {
    private final InetSocketAddress address;

    Bound(String host, int port) {
      address = new InetSocketAddress(host, port);
    }

    @Override
    public Server allocateAddressAndCreate(List<BindableService> services, ApiServiceDescriptor.Builder descriptor)
        throws IOException {
      return create(services, descriptor.setUrl(address.getHostString() + ":" + address.getPort()).build());
    }

    @Override
    public Server create(List<BindableService> services, ApiServiceDescriptor descriptor) throws IOException {
      NettyServerBuilder builder = NettyServerBuilder.forAddress(address).maxInboundMessageSize(Integer.MAX_VALUE);
      services.forEach(builder::addService);
      return builder.permitKeepAliveTime(10, java.util.concurrent.TimeUnit.SECONDS).build().start();
    }
  }

  /** The cluster runs from this very class path, so a job need not carry its 170 MB there. */
  static class WithoutUpload extends FlinkJobInvoker {
    WithoutUpload(FlinkServerConfiguration config) {
      super(config);
    }

    @Override
    protected JobInvocation createJobInvocation(String id, String token, ListeningExecutorService executor,
        Pipeline pipeline, FlinkPipelineOptions options, PortablePipelineRunner runner) {
      if (runner instanceof FlinkPipelineRunner) {
        runner = new FlinkPipelineRunner(options, null, List.of());
      }
      return super.createJobInvocation(id, token, executor, pipeline, options, runner);
    }
  }
}
